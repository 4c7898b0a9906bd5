"""Checks a recorded trajectory against the scenario. It trusts neither the policy nor the dynamics."""

from functools import partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from evshare.arrays import Flags, Floats
from evshare.data import Scenario
from evshare.data.model.scenario import Window
from evshare.envs import System
from evshare.envs.devices.vehicles import SCALE_HOURS
from evshare.envs.fields import ROUNDING
from evshare.errors import EvshareError
from evshare.evaluate.playing.episode import Trajectory
from evshare.evaluate.scoring.audit_basis import SLACK, AuditBasis, scenario_behind
from evshare.evaluate.scoring.device_audit import DeviceChecks
from evshare.evaluate.scoring.grid_audit import excess_costs
from evshare.evaluate.scoring.trade_audit import named_within_range, prices_by_rule, settle
from evshare.tuples import Extended

REAL_VIOLATIONS = ("grid_violations", "vehicle_violations", "cost_violations")
VIOLATIONS = ("battery_violations", "balance_violations", "link_violations", *REAL_VIOLATIONS)


class _Findings(NamedTuple):
    battery_violations: int  # out of range, over its power, or at odds with what was charged
    balance_violations: int
    link_violations: int
    projected_slots: int
    max_shed_ratio: float  # the largest episode mean of r at any station
    keeps_shed_limit: bool


class Audit(Extended, _Findings):
    """Violations are counted in station-slots, link-slots or charger-slots."""

    grid_violations: int = 0
    vehicle_violations: int = 0
    cost_violations: int = 0
    device_violations: int = 0  # of users' own


def audit_episode(
    scenario: Scenario,
    episode: int,
    played: Trajectory,
    charging: str = "chargers",
) -> Audit:
    first = episode * scenario.episode_slots
    links = scenario.links if played.flow_kw.size else ()
    checks = _Checks(AuditBasis(scenario, first, first + len(played.grid_kw), links), played)
    mean_ratio = played.shed_ratio.mean(axis=0)
    return Audit(
        checks.battery(),
        checks.balance(),
        checks.links(),
        checks.projected_slots(charging == "station"),
        float(mean_ratio.max()),
        bool(np.all(mean_ratio <= checks.basis.station("shed_limit") + SLACK)),
        grid_violations=checks.grid(),
        vehicle_violations=checks.vehicles(),
        cost_violations=checks.costs(),
        **{"device_violations": checks.own.violations()} if checks.own.devices else {},
    )


def audit(
    system: System,
    window: Window,
    played: Trajectory,
    scenario: Scenario | None = None,
    episode: int = 0,
    charging: str = "chargers",
) -> Audit:
    """The released form of `audit_episode`. Only without a scenario does it read `system` and `window`."""
    if scenario is not None:
        return audit_episode(scenario, episode, played, charging)
    if system.chargers or len(system.peak_prices) or system.devices or system.grid.rows:
        raise EvshareError(
            "To audit vehicles, demand charges, devices or a shared grid, pass the scenario and the episode too."
        )
    return audit_episode(scenario_behind(system, window), 0, played)._replace(cost_violations=0)


def _failures(good: Flags) -> int:
    """Each check says what is good, so that NaN fails it."""
    return int(np.count_nonzero(~good))


class _Checks:
    """Each method counts one kind of violation. Arrays are [slot, station], in kW."""

    def __init__(self, basis: AuditBasis, played: Trajectory) -> None:
        self.basis, self.played, self.hours = basis, played, basis.scenario.slot_hours
        self.pv_kw, demand_kw, flexible_kw = basis.powers_kw()
        self.shed_kw = played.shed_ratio * flexible_kw
        self.served_kw = demand_kw - self.shed_kw
        self.curtailed_kw, self.lost_kw = played.or_zeros("curtailed_kw"), played.or_zeros("lost_load_kw")
        buyers, sellers = map(basis.summing, basis.link_ends)
        self.from_peers_kw = played.flow_kw @ (buyers - sellers)
        self.own = DeviceChecks(basis, played)
        self.charging_kw = self.given_kw = np.zeros_like(played.grid_kw)
        if played.vehicle_kw is not None:
            self.charging_kw = played.vehicle_kw @ basis.summing(basis.charger_stations)
            self.given_kw = np.maximum(-played.vehicle_kw, 0) @ basis.summing(basis.charger_stations)
        # The size of the terms in a station's balance, which sets the size of its rounding errors.
        self.turnover_kw = (
            demand_kw + self.pv_kw + np.abs(played.battery_kw) + self.charging_kw + 2 * self.given_kw
        )
        self.turnover_kw += np.abs(played.flow_kw) @ (buyers + sellers) + self.own.turnover_kw
        self.slack_kw = SLACK * (1 / self.hours + self.turnover_kw)

    def battery(self) -> int:
        """E' = E + η_c c − g / η_d, with E, c and g within their bounds."""
        of, kw, stored = self.basis.battery, self.played.battery_kw, self.played.stored_kwh
        gain = self.hours * np.where(kw > 0, kw * of("charge_efficiency"), kw / of("discharge_efficiency"))
        opening, slack = of("initial_kwh"), SLACK * (1 + of("max_kwh"))
        good = (stored >= of("min_kwh") - slack) & (stored <= of("max_kwh") + slack)
        good &= (kw <= of("charge_kw") + slack / self.hours) & (
            -kw <= of("discharge_kw") + slack / self.hours
        )
        return _failures(good & (np.abs(np.diff(stored, axis=0, prepend=opening[None]) - gain) <= slack))

    def balance(self) -> int:
        played = self.played
        supplied_kw = played.grid_kw + self.from_peers_kw + self.pv_kw - self.curtailed_kw
        used_kw = self.served_kw - self.lost_kw + self.charging_kw + played.battery_kw + self.own.taken_kw
        good = np.abs(supplied_kw - used_kw) <= self.slack_kw + SLACK * np.abs(played.grid_kw)
        return _failures(good & (played.shed_ratio >= 0) & (played.shed_ratio <= 1))

    def links(self) -> int:
        return _failures(np.abs(self.played.flow_kw) <= self.basis.link_kw * (1 + SLACK))

    def grid(self) -> int:
        """Past a limit, curtailing what may not be, or losing load with room to spare."""
        of, grid_kw, slack = self.basis.station, self.played.grid_kw, self.slack_kw
        good = (grid_kw <= of("import_limit_kw") + slack) & (-grid_kw <= of("export_limit_kw") + slack)
        good &= (self.curtailed_kw >= -slack) & (self.curtailed_kw <= self.pv_kw * of("curtail") + slack)
        good &= (self.lost_kw >= -slack) & (self.lost_kw <= self.served_kw + slack)
        return _failures(good & ((self.lost_kw <= slack) | (grid_kw >= of("import_limit_kw") - slack)))

    def vehicles(self) -> int:
        """Charger-slots past a rating, with no vehicle, or with a need out of its range; and wrong unmet energy."""
        if (vehicle_kw := self.played.vehicle_kw) is None:
            return 0
        basis, stays, gained = self.basis, self.basis.stays, self.basis.gained_kwh(vehicle_kw)
        rate_kwh = self.hours * (basis.charger_kw[stays.station] if stays.max_kw is None else stays.max_kw)
        drop_kwh, lend_kwh = (
            self.hours
            * np.minimum(basis.vehicles("discharge_kw"), basis.charger_kw)
            / basis.vehicles("round_trip"),
            basis.vehicles("lend_kwh"),
        )
        (least, most), unmet = np.zeros((2, *gained.shape)), np.zeros_like(self.pv_kw)
        for i, charger, arrival, stop, request, rate in zip(*stays, rate_kwh, strict=True):
            before = gained[arrival:stop, charger].cumsum() - gained[arrival:stop, charger]
            most[arrival:stop, charger] = np.clip(request - before, 0, rate)
            least[arrival:stop, charger] = -np.clip(lend_kwh[i] + before, 0, drop_kwh[i])
        np.add.at(unmet, (stays.stop - 1, stays.station), basis.lacking_kwh(vehicle_kw))
        slack = SLACK * (1 + stays.kwh.max(initial=0) + lend_kwh.max())
        wrong = _failures((gained >= least - slack) & (gained <= most + slack))
        return wrong + _failures(np.abs(self.played.or_zeros("unmet_kwh") - unmet) <= slack)

    def costs(self) -> int:
        """Station-slots with a cost that differs when it is worked out again."""
        basis, played, hours, scenario = self.basis, self.played, self.hours, self.basis.scenario
        paid, netted_kwh = settle(basis, played, partial(prices_by_rule, basis), scenario.sharing.fee)
        (buy, sell), netted_kw = basis.prices, netted_kwh / hours
        due = [  # in the order of the record
            np.where(played.grid_kw > 0, buy, sell) * (played.grid_kw - netted_kw) * hours,
            paid,
            basis.battery("wear_cost") * np.abs(played.battery_kw) * hours,
            basis.station("shed_cost") * self.shed_kw**2 * hours,
        ]
        if any(scenario.chargers):
            due.append(scenario.unmet_costs * played.or_zeros("unmet_kwh"))
        if scenario.demand_charges:
            due.append(self._demand_charges())
        if np.isfinite(basis.station("import_limit_kw")).any():
            due.append(scenario.lost_load_costs * self.lost_kw * hours)
        if basis.vehicles("discharge_kw").any():
            due.append(basis.vehicles("wear_cost") * self.given_kw * hours)
        good = np.ones(played.grid_kw.shape, bool) & named_within_range(basis, played)
        if excess := excess_costs(basis, played):  # it is priced, and so no violation in itself
            due.append(excess[0])
            good &= excess[1]
        due += self.own.costs()
        good &= len(due) == played.station_costs.shape[1]
        good &= np.abs(played.or_zeros("shared_kw") - netted_kw) <= self.slack_kw
        for booked, cost in zip(played.station_costs.swapaxes(0, 1), due, strict=False):
            good &= np.abs(booked - cost) <= SLACK * (1 + np.abs(cost).max())
        return _failures(good)

    def _demand_charges(self) -> Floats:
        """per_kw_month × the months that a period pays for × what each slot adds to its peak."""
        basis, cost, tariffs = self.basis, np.zeros_like(self.pv_kw), self.basis.scenario.tariffs
        for tariff in dict.fromkeys(tariffs):
            own = [i for i, each in enumerate(tariffs) if each is tariff]
            for charge in tariff.demand_charges:
                kw = basis.window_means_kw(self.played.grid_kw[:, own], charge)
                for start, stop in pairwise([*basis.period_starts.tolist(), len(kw)]):
                    rise_kw = np.diff(np.maximum.accumulate(kw[start:stop]), axis=0, prepend=0)
                    months = basis.billed_months(start, stop, charge.season)
                    cost[start:stop, own] += charge.per_kw_month * months * rise_kw
        return cost

    def projected_slots(self, by_station: bool) -> int:
        """Slots whose action was changed by more than float32 rounding, of an entry or of a sum at a limit."""
        basis, played, hours, scenario = self.basis, self.played, self.hours, self.basis.scenario
        battery_kw, sum_kw = basis.battery("max_kwh") / hours, np.zeros((len(played.grid_kw), 1))
        limits_kw = [basis.station("import_limit_kw"), basis.station("export_limit_kw")]
        if np.isfinite(limits_kw).any() or scenario.demand_charges:
            sums_kw = self.turnover_kw + battery_kw + np.abs(self.charging_kw) * SCALE_HOURS / hours
            sum_kw = sums_kw.max(axis=1, keepdims=True)  # a cut at one end of a link reaches the other
        triples = [
            (played.requested_battery_kw, played.battery_kw, battery_kw),
            (played.requested_flow_kw, played.flow_kw, basis.link_kw),
        ]
        if played.requested_vehicle_kw is not None and played.vehicle_kw is not None:
            asked_kw, scale_kw = played.requested_vehicle_kw, basis.charger_kw * SCALE_HOURS / hours
            if by_station:
                triples.append((asked_kw, self.charging_kw, scale_kw * scenario.chargers))
            else:
                triples.append((asked_kw, played.vehicle_kw, scale_kw[basis.charger_stations]))
        triples += self.own.requests()
        changed = np.any(np.abs(played.requested_shed_ratio - played.shed_ratio) > ROUNDING, axis=1)
        if played.requested_curtailed_kw is not None:
            cut_kw = np.abs(played.requested_curtailed_kw - self.curtailed_kw)
            changed |= np.any(cut_kw > ROUNDING * (self.pv_kw + sum_kw), axis=1)
        for asked, done, scale in triples:
            # Few slots differ, and subtracting all flows of a large community is slow.
            slots = np.any(asked != done, axis=1)
            changed[slots] |= np.any(
                np.abs(asked[slots] - done[slots]) > ROUNDING * (scale + sum_kw[slots]), axis=1
            )
        return int(np.count_nonzero(changed))
