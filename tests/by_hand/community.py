"""Three unequal stations with every part of format 3, and what happens to them, worked on paper.

Slots last six hours, from noon on 30 January 2024, and an episode is a day. So January has all of the first episode and
half of the second. Tables are [slot, station], in the order depot, roof, cafe.
"""

from dataclasses import dataclass
from datetime import datetime, timedelta

import numpy as np

from evshare import Battery, DemandCharge, Scenario, Sharing, Station, Tariff, Vehicles

START = datetime(2024, 1, 30, 12)
NAMES = ["depot", "roof", "cafe"]
BUY, SELL, FEE = np.array([0.3, 0.5, 0.2, 0.1, 0.4, 0.3, 0.2, 0.6]), 0.08, 0.04
CARBON = np.array([0.1, 0.2, 0.3, 0.4, 0.5, 0.1, 0.2, 0.3])
PV_KW, DEMAND_KW = [4, 0, 0, 3, 9, 0, 0, 4], [2, 4, 1, 1, 2, 5, 1, 2]  # of the roof, and of the cafe
EPISODES = slice(0, 4), slice(4, 8)
MEDIAN_BUY = 0.25, 0.35


def stay(first, stop, kwh, start=START, hours=6, stated_stop=None, **keys):
    """A session, with its times in steps of `hours` from `start`."""
    times = {"arrival": first, "departure": stop, "stated_departure": stated_stop}
    times = {key: start + timedelta(hours=hours * slot) for key, slot in times.items() if slot is not None}
    return times | {"energy_kwh": kwh} | keys


def community(**sharing):
    stays = [
        stay(0, 4, 24, stated_stop=2, stated_kwh=40),
        stay(4, 6, 30, stated_stop=8, stated_kwh=12, max_kw=3),
        stay(6, 8, 12),
    ]
    vans = Vehicles(stays, 4, unmet_cost=0.1, discharge_kw=2, lend_kwh=20, round_trip=0.8, wear_cost=0.05)
    car = Vehicles([stay(3, 5, 12)], 2, unmet_cost=2)  # the episodes' edge cuts it into two of 6 kWh
    battery = Battery(
        max_kwh=60,
        charge_kw=2,
        discharge_kw=2,
        charge_efficiency=0.75,
        discharge_efficiency=0.5,
        wear_cost=0.02,
    )
    stations = [
        Station("depot", vehicles=vans),
        Station("roof", 0, PV_KW, battery, export_limit_kw=6),
        Station(
            "cafe",
            DEMAND_KW,
            flexible_share=0.5,
            shed_limit=0.3,
            vehicles=car,
            import_limit_kw=4,
            lost_load_cost=3,
        ),
    ]
    # A day of January costs 2.9 and 0.29 per kW, and one of February 3.1 and 0.31.
    charges = [DemandCharge(89.9, window_minutes=720), DemandCharge(8.99, hours=[18, 24])]
    tariff = Tariff(BUY, SELL, demand_charges=charges, carbon=CARBON, billing="month", published_at=13)
    timing = {"slot_minutes": 360, "episode_days": 1, "start": START}
    return Scenario(stations, tariff, sharing=Sharing("grid", FEE, **sharing), currency="EUR", **timing)


def by_seed(*rows):
    """A policy whose seed picks one of `rows`: the arguments of `encode_action`, each with a row for every slot."""

    def make(env):
        core = env.unwrapped
        return lambda observation: core.codec.encode_action(
            **{
                key: each[core.first_slot + core.slot]
                for key, each in rows[core.np_random_seed % len(rows)].items()
            }
        )

    return make


def table(depot=0, roof=0, cafe=0):
    return np.column_stack([np.broadcast_to(each, 8) for each in (depot, roof, cafe)]).astype(float)


@dataclass
class Paper:
    """What one policy does with one seed. The costs follow from it by the model's equations."""

    van_kw: list
    battery_kw: np.ndarray
    stored_kwh: np.ndarray
    shed_ratio: np.ndarray
    curtailed_kw: np.ndarray
    unmet_kwh: np.ndarray
    grid_kw: np.ndarray
    shared_kw: np.ndarray
    window_peaks_kw: (
        list  # [part, station]. The parts are episode 0, and episode 1 in January and in February.
    )
    evening_peaks_kw: list

    car_kw = (0, 0, 0, 1, 1, 0, 0, 0)
    lost_load_kw = table(cafe=[0, 0, 0, 0, 0, 1, 0, 0])

    def script(self):
        chargers = np.column_stack([self.van_kw, self.car_kw])
        return {"vehicle_kw": chargers, "battery_kw": self.battery_kw, "shed_ratio": self.shed_ratio}

    def gained_kwh(self):
        return 6 * table([kw if kw > 0 else kw / 0.8 for kw in self.van_kw], 0, self.car_kw)

    def lent_kwh(self):
        return 6 * table([max(-kw, 0) for kw in self.van_kw])

    def costs(self, slots):
        """By component, for each station. A part's demand charges are booked to its first slot."""
        buy, unshared_kw = BUY[:, None], self.grid_kw - self.shared_kw
        earned = (buy - FEE + SELL) / 2
        demand_charges = np.zeros((8, 3))
        per_kw = np.array([[2.9], [2.9 / 2], [3.1 / 2]])
        demand_charges[[0, 4, 6]] = per_kw * self.window_peaks_kw + per_kw / 10 * self.evening_peaks_kw
        costs = {
            "grid": 6 * unshared_kw * np.where(unshared_kw > 0, buy, SELL),
            "sharing": 6 * self.shared_kw * np.where(self.shared_kw > 0, earned + FEE, earned),
            "battery": 0.02 * 6 * abs(self.battery_kw),
            "shedding": 0.01 / 6 * (6 * self.shed_ratio * table(cafe=DEMAND_KW) / 2) ** 2,
            "unmet": 0.1 * self.unmet_kwh,
            "demand_charge": demand_charges,
            "lost_load": 3 * 6 * self.lost_load_kw,
            "vehicle_wear": 0.05 * self.lent_kwh(),
        }
        costs = {name: each[slots].sum(axis=0) for name, each in costs.items()}
        return costs | {"total_cost": sum(costs.values())}

    def adjusted(self, episode):
        """For each station."""
        gained_kwh = self.stored_kwh[4 * episode + 3] - [0, 30, 0]
        return self.costs(EPISODES[episode])["total_cost"] - MEDIAN_BUY[episode] * gained_kwh


# Nothing is shared in slot 3, where the buy price less the fee is under the sell price.
SEEDS = (
    Paper(
        van_kw=[3, -1, 2, 0.1, 3, 1, 2, 0],  # the first van needs 24 − 18 + 6 / 0.8 − 12 − 0.6 at the end
        battery_kw=table(roof=[2, -1, 0, 0, 1, 0, 0, 0]),
        stored_kwh=table(roof=[39, 27, 27, 27, 34.5, 34.5, 34.5, 34.5]),
        shed_ratio=table(),
        curtailed_kw=table(roof=[0, 0, 0, 0, 2, 0, 0, 0]),
        unmet_kwh=table([0, 0, 0, 0.9, 0, 6, 0, 0]),
        grid_kw=table([3, -1, 2, 0.1, 3, 1, 2, 0], [-2, -1, 0, -3, -6, 0, 0, -4], [2, 4, 1, 2, 3, 4, 1, 2]),
        shared_kw=table(
            [1.2, -1, 0, 0, 3, 0, 0, 0], [-2, -1, 0, 0, -6, 0, 0, -2], [0.8, 2, 0, 0, 3, 0, 0, 2]
        ),
        window_peaks_kw=[[1.5, 0, 3], [2, 0, 3.5], [1, 0, 1.5]],
        evening_peaks_kw=[[0, 0, 4], [1, 0, 4], [0, 0, 0]],
    ),
    Paper(
        van_kw=[3, -2, 2, 0.5, 3, 2, 1, 0],
        battery_kw=table(roof=[2, -1, 0, 0, 1, -2, 0, 0]),
        stored_kwh=table(roof=[39, 27, 27, 27, 34.5, 10.5, 10.5, 10.5]),
        shed_ratio=table(cafe=[0, 1, 0, 0, 0, 0, 0, 0]),
        curtailed_kw=table(roof=[0, 0, 0, 0, 2, 0, 0, 0]),
        unmet_kwh=table([0, 0, 0, 6, 0, 0, 0, 6]),
        grid_kw=table([3, -2, 2, 0.5, 3, 2, 1, 0], [-2, -1, 0, -3, -6, -2, 0, -4], [2, 2, 1, 2, 3, 4, 1, 2]),
        shared_kw=table(
            [1.2, -4 / 3, 0, 0, 3, 2 / 3, 0, 0],
            [-2, -2 / 3, 0, 0, -6, -2, 0, -2],
            [0.8, 2, 0, 0, 3, 4 / 3, 0, 2],
        ),
        window_peaks_kw=[[1.5, 0, 2], [2.5, 0, 3.5], [0.5, 0, 1.5]],
        evening_peaks_kw=[[0, 0, 2], [2, 0, 4], [0, 0, 0]],
    ),
)
UNCONTROLLED = Paper(
    van_kw=[4, 0, 0, 0, 3, 2, 2, 0],
    battery_kw=table(),
    stored_kwh=table(roof=30),
    shed_ratio=table(),
    curtailed_kw=table(roof=[0, 0, 0, 0, 3, 0, 0, 0]),
    unmet_kwh=table(),
    grid_kw=table([4, 0, 0, 0, 3, 2, 2, 0], [-4, 0, 0, -3, -6, 0, 0, -4], [2, 4, 1, 2, 3, 4, 1, 2]),
    shared_kw=table([8 / 3, 0, 0, 0, 3, 0, 0, 0], [-4, 0, 0, 0, -6, 0, 0, -2], [4 / 3, 0, 0, 0, 3, 0, 0, 2]),
    window_peaks_kw=[[2, 0, 3], [2.5, 0, 3.5], [1, 0, 1.5]],
    evening_peaks_kw=[[0, 0, 4], [2, 0, 4], [0, 0, 0]],
)
SCRIPT = by_seed(*(paper.script() for paper in SEEDS))
PAPERS = {"script": SEEDS, "greedy": (UNCONTROLLED, UNCONTROLLED)}
POLICIES = {"script": SCRIPT, "greedy": "uncontrolled"}  # `saving` is against the label greedy
# [month, station], of the script: 0.29 a day on the mean evening peaks of a day and of half a day.
EVENING_CHARGES = 0.29 * np.array([[(1 + 2) / 2 / 2, 0, (4 + 2) / 2 + 4 / 2], [0, 0, 0]])


def mean_costs(policy, slots=slice(8)):
    first, second = (paper.costs(slots) for paper in PAPERS[policy])
    return {name: (first[name] + second[name]) / 2 for name in first}


def mean_adjusted(policy, episodes=(0, 1)):
    return sum(paper.adjusted(episode) for paper in PAPERS[policy] for episode in episodes) / 2


# A netted kW saves 6 × (buy − 0.12): 1.08, 2.28, 1.68, 1.08 and 2.88 in slots 0, 1, 4, 5 and 7. These are the means
# over the seeds of what each group nets among itself. The seeds differ in slots 1 and 5.
DEPOT_ROOF = 1.08 * 2 + 1.68 * 3 + 1.08 * (0 + 2) / 2
DEPOT_CAFE = 2.28 * (1 + 2) / 2
ROOF_CAFE = 1.08 * 2 + 2.28 * 1 + 1.68 * 3 + 1.08 * (0 + 2) / 2 + 2.88 * 2
ALL_THREE = 1.08 * 2 + 2.28 * 2 + 1.68 * 6 + 1.08 * (0 + 2) / 2 + 2.88 * 2


def fair_bills():
    """Of the script. At mid-market, each side of a trade gets half of what it saves."""
    mid_market = mean_costs("script")["total_cost"]
    traded_kw = (abs(SEEDS[0].shared_kw) + abs(SEEDS[1].shared_kw)) / 2
    alone = mid_market + 6 * (BUY - FEE - SELL) / 2 @ traded_kw
    # Of the six orders of joining, a station is last in two, and second after each other station in one.
    added = [
        2 * (ALL_THREE - ROOF_CAFE) + DEPOT_ROOF + DEPOT_CAFE,
        2 * (ALL_THREE - DEPOT_CAFE) + DEPOT_ROOF + ROOF_CAFE,
        2 * (ALL_THREE - DEPOT_ROOF) + DEPOT_CAFE + ROOF_CAFE,
    ]
    return {
        "alone": alone,
        "mid_market": mid_market,
        "nash": alone - ALL_THREE / 3,
        "shapley": alone - np.divide(added, 6),
    }
