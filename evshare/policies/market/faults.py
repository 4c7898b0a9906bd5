"""Lost messages and station outages, drawn from a seed."""

import numpy as np

from evshare.arrays import Floats, Ints
from evshare.envs.quantities import Reading
from evshare.policies.market.protocol import Bidder, mark_absent
from evshare.policies.market.station import Stations


class FaultyStations:
    """Other stations, behind a bad network. One that is out trades nothing, idles and sheds nothing."""

    def __init__(
        self,
        stations: Stations,
        owners: Ints,
        count: int,
        message_loss: float,
        outage: float,
        outage_slots: float,
        seed: int,
    ) -> None:
        self._stations, self._owners, self._message_loss, self._seed = stations, owners, message_loss, seed
        self._outage, self._out = outage, np.zeros(count, bool)
        # A two-state chain, out for `outage` of the time. Very common outages have to last longer.
        self._return_chance = min(1 / outage_slots, (1 - outage) / outage if outage else 1.0)
        self._fail_chance = self._return_chance * outage / (1 - outage) if outage < 1 else 1.0

    def start(self, episode: int) -> None:
        # Apart, so that a seed gives the same outages however many messages are sent.
        self._outage_rng, self._loss_rng = np.random.default_rng([self._seed, episode]).spawn(2)
        self._out = self._outage_rng.random(len(self._out)) < self._outage
        self._stations.start(episode)

    def open(self, bidder: Bidder, reading: Reading, price: float, rho: float) -> Floats:
        self._out ^= self._outage_rng.random(len(self._out)) < np.where(
            self._out, self._return_chance, self._fail_chance
        )
        return self._sent(self._stations.open(bidder, reading, price, rho))

    def hear(self, heard: Floats, answer: bool) -> Floats:
        offers = self._stations.hear(heard, answer)
        return self._sent(offers) if answer else offers

    def _sent(self, offers: Floats) -> Floats:
        lost = self._loss_rng.random(len(offers)) < self._message_loss
        return np.where(lost | self._out[self._owners], np.nan, offers)

    def accept(self, imports: Floats) -> tuple[Floats, Floats]:
        # A withdrawal cannot be lost: a station turns its own converter down, and the other end meters it.
        kept, outcome = self._stations.accept(imports)
        mark_absent(outcome, self._out)
        return kept, outcome

    def close(self) -> None:
        self._stations.close()
