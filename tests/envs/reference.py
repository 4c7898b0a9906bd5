"""The model of a real station in plain Python, from the scenario alone. Energies are kWh per slot."""

from dataclasses import dataclass
from math import inf

import numpy as np


@dataclass
class Vehicle:
    station: int
    charger: int
    first: int
    stop: int
    need: float


@dataclass
class Plan:
    fixed: float  # demand after shedding, less PV
    pv: float
    battery: float
    curtailed: float
    vehicles: float
    lost: float = 0.0


def clip(value, low, high):
    return min(max(value, low), high)


def give_up(amount, excess):
    """What is left of each."""
    cut = clip(amount, 0, excess)
    return amount - cut, excess - cut


class Reference:
    def __init__(self, scenario, episode):
        self.scenario, self.hours, self.slot = scenario, scenario.slot_hours, 0
        first, stop = episode * scenario.episode_slots, (episode + 1) * scenario.episode_slots
        self.window, self.counts = scenario.window(first, stop), scenario.peak_slots(first, stop)
        self.stored = [each.battery.initial_kwh if each.battery else 0.0 for each in scenario.stations]
        self.peaks = np.zeros((len(scenario.stations), len(scenario.tariff.demand_charges)))
        self.ends = [(scenario.names.index(k.first), scenario.names.index(k.second)) for k in scenario.links]
        self.vehicles = []
        for i, charger, arrives, leaves, kwh in zip(*scenario.stays, strict=True):
            low, high = max(arrives, first), min(leaves, stop)
            if low < high:
                share = (high - low) / (leaves - arrives)
                self.vehicles.append(Vehicle(i, charger, low - first, high - first, kwh * share))

    def present(self, i):
        return [each for each in self.vehicles if each.station == i and each.first <= self.slot < each.stop]

    def offers(self, i, asked_kw, by_station, served_kw):
        """By charger. The model leaves ties in laxity open, so `served_kw` settles those."""
        if not (present := self.present(i)):
            return {}
        rate = self.scenario.stations[i].vehicles.charger_kw * self.hours
        if not by_station:
            return {v.charger: min(asked_kw[v.charger] * self.hours, rate, v.need) for v in present}

        def urgency(v):
            return round(v.stop - v.need / rate, 9), -served_kw[v.charger] / max(min(rate, v.need), 1e-300)

        left, offers = asked_kw[i] * self.hours, {}
        for v in sorted(present, key=urgency):
            offers[v.charger] = min(left, rate, v.need)
            left -= offers[v.charger]
        return offers

    def battery(self, i, asked_kw):
        if (b := self.scenario.stations[i].battery) is None:
            return 0.0
        most = min(b.charge_kw * self.hours, (b.max_kwh - self.stored[i]) / b.charge_efficiency)
        least = -min(b.discharge_kw * self.hours, (self.stored[i] - b.min_kwh) * b.discharge_efficiency)
        return clip(asked_kw * self.hours, least, most)

    def imports(self, i, flows):
        return {k: flows[k] if i == a else -flows[k] for k, (a, b) in enumerate(self.ends) if i in (a, b)}

    def grid(self, i, plan, flows):
        own = plan.fixed + plan.battery + plan.curtailed + plan.vehicles - plan.lost
        return own - sum(self.imports(i, flows).values())

    def trade_less(self, i, flows, sign, excess):
        trades = {k: abs(kwh) for k, kwh in self.imports(i, flows).items() if sign * kwh > 0}
        kept, excess = give_up(total := sum(trades.values()), excess)
        for k in trades:
            flows[k] *= kept / total
        return excess

    def cut(self, i, plan, flows):
        """Whether station i was past a limit."""
        station, grid = self.scenario.stations[i], self.grid(i, plan, flows)
        most_in, most_out = (
            inf if kw is None else kw * self.hours
            for kw in (station.import_limit_kw, station.export_limit_kw)
        )
        if (excess := grid - most_in) > 1e-11:
            plan.curtailed, excess = give_up(plan.curtailed, excess)
            plan.battery, excess = give_up(plan.battery, excess)
            plan.vehicles, excess = give_up(plan.vehicles, self.trade_less(i, flows, -1, excess))
            plan.lost += excess
        elif (excess := -grid - most_out) > 1e-11:
            used, excess = give_up(plan.pv - plan.curtailed, excess)
            discharge, excess = give_up(-plan.battery, excess)
            plan.curtailed, plan.battery = plan.pv - used, -discharge
            self.trade_less(i, flows, 1, excess)
        else:
            return False
        return True

    def step(self, asked, by_station, served_kw):
        """For an `Action`, the arrays of `info`, and each station's bill."""
        scenario, hours, n = self.scenario, self.hours, len(self.stored)
        buy, sell, pv, demand, flexible, _ = (series[self.slot] for series in self.window)
        shed = np.minimum(asked.shed_ratio, 1) * flexible
        curtailed = pv * (0 if asked.curtail_ratio is None else np.minimum(asked.curtail_ratio, 1))
        offers = [self.offers(i, asked.vehicle_kw, by_station, served_kw) for i in range(n)]
        batteries = map(self.battery, range(n), asked.battery_kw)
        offered = [sum(each.values()) for each in offers]
        plans = list(map(Plan, demand - shed - pv, pv, batteries, curtailed, offered))
        flows = [
            clip(kw, -link.limit_kw, link.limit_kw) * hours
            for kw, link in zip(asked.flow_kw, scenario.links, strict=True)
        ]
        while sum(self.cut(i, plan, flows) for i, plan in enumerate(plans)):
            pass

        grids = np.array([self.grid(i, plan, flows) for i, plan in enumerate(plans)])
        taken, unmet, bills = np.zeros(sum(scenario.chargers)), np.zeros(n), np.zeros(n)
        for i, (station, plan, grid) in enumerate(zip(scenario.stations, plans, grids, strict=True)):
            for v in self.present(i):
                taken[v.charger] = offers[i][v.charger] * plan.vehicles / (offered[i] or 1)
                v.need -= taken[v.charger]
                unmet[i] += v.need * (v.stop == self.slot + 1)
            bills[i] = grid * (buy if grid > 0 else sell) + station.shed_cost * shed[i] ** 2 / hours
            bills[i] += (buy + sell) / 2 * sum(self.imports(i, flows).values())
            bills[i] += unmet[i] * scenario.unmet_costs[i] + plan.lost * scenario.lost_load_costs[i]
            if b := station.battery:
                efficiency = b.charge_efficiency if plan.battery > 0 else 1 / b.discharge_efficiency
                self.stored[i] += plan.battery * efficiency
                bills[i] += b.wear_cost * abs(plan.battery)
            for k, charge in enumerate(scenario.tariff.demand_charges):
                rise = max(grid / hours - self.peaks[i, k], 0) * self.counts[self.slot, k]
                self.peaks[i, k] += rise
                bills[i] += rise * charge.per_kw_month * scenario.episode_slots * hours / 24 / 30
        self.slot += 1
        energies = {
            "grid_kw": grids,
            "flow_kw": flows,
            "vehicle_kw": taken,
            "battery_kw": [plan.battery for plan in plans],
            "curtailed_kw": [plan.curtailed for plan in plans],
            "lost_load_kw": [plan.lost for plan in plans],
        }
        powers = {key: np.divide(kwh, hours) for key, kwh in energies.items()}
        return powers | {"unmet_kwh": unmet, "stored_kwh": self.stored}, bills
