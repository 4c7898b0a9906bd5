"""The grid operator's side of a distributed market. It names prices, and hears what each meter would show at them.

From a slot's answers it draws each station's demand as a falling line through them, gives out the room among those
lines, and asks again at the prices that this takes. What it settles on lies between a station's own answers, so the
station can keep it.
"""

import numpy as np

from evshare.arrays import Floats
from evshare.data.model.grid_rows import GridRows
from evshare.envs.quantities import Reading
from evshare.policies.market.admm import Message
from evshare.policies.market.allocation import Allocator
from evshare.policies.market.curves import HIGH, KWH, LOW, SEGMENT_COLUMNS
from evshare.policies.market.meters import COORDINATOR, MeteredStations, Meters
from evshare.policies.market.protocol import Bidder
from evshare.policies.market.settings import REFERENCE_KWH, AdmmSettings

# Most bids lie near the grid's price, and the cost of excess far from it. So between two answers, demand is taken to
# fall evenly in asinh(distance from that price / knee), in so many straight pieces.
KNEE, PIECES = 0.05, 4  # the knee is a share of the price scale


class Operator:
    def __init__(self, meters: Meters, settings: AdmmSettings) -> None:
        self._settings, self._count = settings, len(meters.community)
        self.stations = settings.placed(
            np.arange(self._count + 1), lambda first, stop: MeteredStations(meters)
        )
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

    def agree(
        self, bidder: Bidder, reading: Reading, rows: GridRows, room_kwh: Floats, netted: float
    ) -> Floats:
        """Each station's meter, or NaN for one that was not heard.

        Prices are surcharges on the sell price. The first is `netted`, at which importers pay what the grid asks.
        """
        settings, scale = self._settings, self._price_scale or reading.buy - reading.sell
        asked, answers = (
            [np.zeros(self._count)],
            [self._heard(reading, self.stations.open(bidder, reading, 0.0))],
        )
        meter_kwh, warm = np.where(np.isnan(answers[0]), self._last_kwh, answers[0]), self._last_prices
        prices, over_kwh = asked[0], rows.weights @ meter_kwh - room_kwh
        is_netting = np.arange(rows.rows) >= len(reading.room_kw)
        is_cleared = np.all(np.where(is_netting, -over_kwh * (netted > 0), over_kwh) <= 0)
        while not is_cleared:
            if len(asked) == 1 < settings.max_iterations and warm is not None:
                prices, meter_kwh = warm, np.full(self._count, np.nan)
            else:
                curves = _demand_lines(np.array(asked), np.array(answers), self._last_kwh, KNEE * scale)
                curves[..., :KWH] += netted
                meter_kwh, surcharges = self._allocator(
                    curves, rows, room_kwh, np.nan_to_num(answers[0]), scale
                )
                prices = surcharges - netted
            if len(asked) == settings.max_iterations:
                break
            asked.append(prices)
            answers.append(self._heard(reading, self.stations.hear(reading.sell + netted + prices, True)))
            is_cleared = np.all(abs(answers[-1] - meter_kwh) <= self._tolerance_kwh)
        self.iterations.append(len(asked))
        self._last_kwh = meter_kwh
        self._last_prices = prices if settings.warm_start and abs(prices).max() > 1e-4 * scale else None
        return np.where(np.isnan(answers).all(axis=0), np.nan, meter_kwh)

    def _heard(self, reading: Reading, offers: Floats) -> Floats:
        if self._settings.record_messages:
            sent = enumerate(offers.tolist())
            self.messages += [
                Message(reading.slot, i, COORDINATOR, kwh) for i, kwh in sent if not np.isnan(kwh)
            ]
        return offers.copy()


def _demand_lines(asked: Floats, answers: Floats, unheard_kwh: Floats, knee: float) -> Floats:
    """Curves through [round, station] answers. Beyond them a station is taken not to move, and if unheard not at all."""
    is_heard = ~np.isnan(answers)
    first, stations = is_heard.argmax(axis=0), np.arange(answers.shape[1])
    asked = np.where(is_heard, asked, asked[first, stations])
    answers = np.where(
        is_heard, answers, np.where(is_heard.any(axis=0), answers[first, stations], unheard_kwh)
    )
    x, kwh = np.arcsinh(np.sort(asked, axis=0).T / knee), -np.sort(-answers, axis=0).T
    edges = knee * np.sinh(np.linspace(x[:, :-1], x[:, 1:], PIECES + 1, axis=-1))
    curves = np.empty((len(x), 1 + PIECES * (len(asked) - 1), SEGMENT_COLUMNS))
    curves[:, 0, :KWH], curves[:, 0, KWH] = np.copysign(np.inf, kwh[:, -1:]), kwh[:, -1]
    curves[:, 1:, LOW], curves[:, 1:, HIGH] = (
        each.reshape(len(x), -1) for each in (edges[..., :-1], edges[..., 1:])
    )
    curves[:, 1:, KWH] = np.repeat(-np.diff(kwh) / PIECES, PIECES, axis=1)
    return curves
