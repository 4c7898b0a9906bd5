"""Dense links, relaxed to one pool in each slot."""

import numpy as np

from evshare.arrays import Floats, Ints
from evshare.envs.network import Network
from evshare.planning.solver import Model


def is_dense(network: Network) -> bool:
    """Whether a quarter of all pairs are linked, and there are enough links for a pool to save work."""
    stations, links = network.stations, len(network.ends)
    return links > 2 * stations and 8 * links >= stations * (stations - 1)


def pool(model: Model, balance: Ints, network: Network, reach_kwh: Floats) -> None:
    """A station trades up to the sum of its links with anyone. That allows all that the links do, and more."""
    limit_kwh = np.minimum(network.capacity_kwh, reach_kwh)
    taken = model.variables(-limit_kwh, limit_kwh)
    model.add(balance, taken)
    model.add(model.rows(np.zeros((len(balance), 1))), taken)
