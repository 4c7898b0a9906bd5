"""Dense links, relaxed to one pool in each slot."""

import numpy as np

from evshare.envs.network import Network
from evshare.planning.program import Frame


def is_dense(network: Network) -> bool:
    """Whether a quarter of all pairs are linked, and there are enough links for a pool to save work."""
    stations, links = network.stations, len(network.ends)
    return links > 2 * stations and 8 * links >= stations * (stations - 1)


def pool(frame: Frame) -> None:
    """A station trades up to the sum of its links with anyone. That allows all that the links do, and more."""
    model, at = frame.model, frame.at
    limit_kwh = np.minimum(at.slots * frame.system.network.capacity_kwh, frame.reach_kwh)
    taken = model.variables(at, -limit_kwh, limit_kwh)
    model.add(frame.balance, taken)
    model.add(model.rows(at.only(np.s_[:, :1]), 0), taken)
