"""The grid operator's side of a distributed market. It names prices, and hears what each meter would show at them.

From a slot's answers it draws each station's demand as a falling line through them, gives out the room among those
lines, and asks again at the prices that this takes. What it settles on lies between a station's own answers.
"""

import numpy as np

from evshare.arrays import Floats
from evshare.data.model.grid_rows import EXPORT, IMPORT, GridRows
from evshare.envs.quantities import Reading
from evshare.policies.market.admm import Message
from evshare.policies.market.allocation import Allocation, Allocator
from evshare.policies.market.curves import HIGH, KWH, LOW, SEGMENT_COLUMNS
from evshare.policies.market.envelopes import without_excess
from evshare.policies.market.meter_prices import BID, quotes_of
from evshare.policies.market.meters import COORDINATOR, MeteredStations, Meters
from evshare.policies.market.netting import Netting
from evshare.policies.market.protocol import Bidder, mean_prices
from evshare.policies.market.settings import REFERENCE_KWH, AdmmSettings

# Most bids lie near the last slot's price, and the cost of excess far from it. So between two answers, demand is taken
# to fall evenly in asinh(distance from that price / knee), in so many straight pieces.
KNEE, PIECES = 0.05, 4  # the knee is a share of the price scale
NEARLY = 0.99  # of the dearest price, at which the line would tie with an excess
LEAST_PRICE = 1e-4  # of the price scale: a lower surcharge is the solver's error


class Operator:
    """Its prices are surcharges on both of a meter's prices, counted from where an importer pays the grid's."""

    def __init__(self, meters: Meters, settings: AdmmSettings) -> None:
        self._meters, self._settings, self._count = meters, settings, len(meters.community)
        self.stations = settings.placed(np.arange(self._count + 1), lambda *_: MeteredStations(meters, True))
        self.resize(REFERENCE_KWH)
        self._forget()

    def resize(self, station_kwh: float, price_scale: float | None = None) -> None:
        self._tolerance_kwh, self._price_scale = self._settings.tolerance_for(station_kwh), price_scale

    def start(self, episode: int) -> None:
        self._forget()
        self.stations.start(episode)

    def _forget(self) -> None:
        self.iterations: list[int] = []
        self.messages: list[Message] = []
        self._allocator, self._last_kwh = Allocator(), np.zeros(self._count)
        self._last_prices: Floats | None = None

    def agree(self, bidder: Bidder, reading: Reading, grid: GridRows, room_kwh: Floats) -> Allocation:
        """The meter of a station that was never heard is NaN. It is taken to do what it last did."""
        (buy, sell), quotes = mean_prices(reading), quotes_of(reading, self._meters.fee)
        most, scale = self._settings.max_iterations, self._price_scale or buy - sell
        asked: list[Floats] = [np.zeros(self._count)]
        answers: list[Floats] = []

        def hear(offers: Floats) -> None:
            answers.append(offers.copy())
            if self._settings.record_messages:
                sent = ((i, kwh) for i, kwh in enumerate(offers.tolist()) if not np.isnan(kwh))
                self.messages += [Message(reading.slot, i, COORDINATOR, kwh) for i, kwh in sent]

        def ask(prices: Floats) -> None:
            asked.append(prices)
            hear(self.stations.hear(quotes[BID] + prices, True))

        hear(self.stations.open(bidder, reading, 0.0, 0.0))
        prices, meter_kwh = asked[0], np.where(np.isnan(answers[0]), self._last_kwh, answers[0])
        netting = Netting.of(self._meters, quotes, meter_kwh > 0)
        is_cleared = np.all(grid.weights @ meter_kwh <= room_kwh) and netting.holds_at_bids(meter_kwh)
        if not is_cleared and self._last_prices is not None and most > 2:
            ask(self._last_prices)
        (rows, rooms_kwh), netted, centre = netting.beside(grid, room_kwh), netting.netted, asked[-1]
        row_prices: Floats = np.zeros(rows.rows)
        tried = np.zeros(self._count)  # the side on which each station was asked at its dearest price
        while not is_cleared:
            curves = _demand_lines(np.array(asked) - centre, np.array(answers), self._last_kwh, KNEE * scale)
            curves[..., :KWH] += (netted + centre)[:, None, None]
            meter_kwh, row_prices = self._allocator(curves, rows, rooms_kwh, meter_kwh, scale)
            prices = row_prices @ rows.weights - netted
            is_over = grid.weights @ meter_kwh > room_kwh + self._tolerance_kwh
            pushed = np.sign(grid.weights[is_over].sum(axis=0))
            is_untried = (pushed != 0) & (pushed != tried)
            if len(asked) == most:
                if is_untried.any():
                    meter_kwh = without_excess(meter_kwh, grid, room_kwh)
                break
            if is_untried.any():  # only the dearest price shows how far a station can give way
                dearest = grid.surcharges(IMPORT), -grid.surcharges(EXPORT) - netted
                ask(np.select([pushed > 0, pushed < 0], NEARLY * np.array(dearest), prices))
                tried = np.where(pushed, pushed, tried)
            else:
                ask(prices)
                is_cleared = np.all(abs(answers[-1] - meter_kwh) <= self._tolerance_kwh)
        self.iterations.append(len(asked))
        is_priced = abs(prices).max() > LEAST_PRICE * scale
        self._last_kwh = meter_kwh
        self._last_prices = prices if self._settings.warm_start and is_priced else None
        return Allocation(np.where(np.isnan(answers).all(axis=0), np.nan, meter_kwh), row_prices)


def _demand_lines(asked: Floats, answers: Floats, unheard_kwh: Floats, knee: float) -> Floats:
    """Curves through the answers, which are [round, station]. Beyond them, a station is taken not to move."""
    is_heard = ~np.isnan(answers)
    first = is_heard.argmax(axis=0), np.arange(answers.shape[1])
    asked = np.where(is_heard, asked, asked[first])
    answers = np.where(is_heard, answers, np.where(is_heard[first], answers[first], unheard_kwh))
    x, kwh = np.arcsinh(np.sort(asked, axis=0).T / knee), -np.sort(-answers, axis=0).T
    edges = knee * np.sinh(np.linspace(x[:, :-1], x[:, 1:], PIECES + 1, axis=-1))
    curves = np.empty((len(x), 1 + PIECES * (len(asked) - 1), SEGMENT_COLUMNS))
    curves[:, 0, :KWH], curves[:, 0, KWH] = np.copysign(np.inf, kwh[:, -1:]), kwh[:, -1]
    curves[:, 1:, LOW] = edges[..., :-1].reshape(len(x), -1)
    curves[:, 1:, HIGH] = edges[..., 1:].reshape(len(x), -1)
    curves[:, 1:, KWH] = np.repeat(-np.diff(kwh) / PIECES, PIECES, axis=1)
    return curves
