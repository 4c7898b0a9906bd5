"""Finds the net load that each station's battery has to answer for, given what its neighbours have and lack."""

import numpy as np

from evshare.arrays import Floats
from evshare.envs import System
from evshare.envs.devices.battery import CHARGE_KWH, DISCHARGE_KWH
from evshare.envs.quantities import Reading
from evshare.policies.market.curves import HIGH, KWH, LOW, SEGMENT_COLUMNS
from evshare.policies.market.protocol import Market


class LoadSharing:
    """A dry run of the market, in which no energy moves.

    Each station offers a bottomless battery that goes evenly from full charge at the sell price to full
    discharge at the buy price. Trading then spreads the net load over the batteries in proportion to their
    power, as far as the links allow. Under ADMM, a station learns its part from its own net load and the
    offers on its own links.
    """

    def __init__(self, system: System, market: Market) -> None:
        self._network, self.market = system.network, market
        self._curves = np.zeros((system.stations, 3, SEGMENT_COLUMNS))
        self._curves[:, 1:, LOW], self._curves[:, 1:, HIGH] = [0, 0.5], [0.5, 1]
        self._curves[:, 1:, KWH] = system.params[:, [CHARGE_KWH, DISCHARGE_KWH]] * [1, -1]
        self._reading = Reading(slot=0, buy=1.0, sell=0.0, stations=np.empty(0))

    def parts(self, net_kwh: Floats) -> Floats:
        """What is left of each station's net load in one slot, after trading."""
        self._curves[:, 0, :KWH], self._curves[:, 0, KWH] = np.copysign(np.inf, net_kwh)[:, None], net_kwh
        flow_kwh = self.market.clear(lambda _: self._curves, self._reading).flow_kwh
        return net_kwh - self._network.imports(flow_kwh[None])[0]

    def past_parts(self, net_kwh: Floats, span: int) -> Floats:
        """`parts` for each row of [slot, station], from one dry run for the mean of every `span` slots."""
        parts = np.empty_like(net_kwh)
        for first in range(0, len(parts), span):
            parts[first : first + span] = self.parts(net_kwh[first : first + span].mean(axis=0))
        return parts
