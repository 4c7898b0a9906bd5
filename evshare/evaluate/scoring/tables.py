"""The runs of a comparison, summed up as tables."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from evshare.data import Scenario
from evshare.data.model.grid_rows import SIDE_NAMES
from evshare.data.model.remarks import usual_price
from evshare.data.model.tariff_rules import MONTH_DAYS
from evshare.envs import System
from evshare.errors import EvshareError, check_choice
from evshare.evaluate.playing.episode import Trajectory
from evshare.evaluate.playing.job import Groups, Job
from evshare.evaluate.scoring.months import month_table
from evshare.evaluate.scoring.paired import paired_differences
from evshare.evaluate.scoring.quantities import BILLED, described_scores
from evshare.evaluate.scoring.regret import regret_table
from evshare.evaluate.scoring.run import Run
from evshare.evaluate.scoring.stability import stability_table
from evshare.evaluate.scoring.statements import statement_table

BASELINE = "greedy"
NIL = 1e-6  # of the cost, or of the energy's worth: an amount below this is the solver's error
NIL_KWH_SHARE = 1e-4  # of the requested energy: so is a shortfall below this


@dataclass(eq=False, repr=False)
class Tables:
    """Every policy on the same episodes. Costs are sums over episodes, and means over seeds."""

    scenario: Scenario
    episodes: list[int]
    seeds: list[int]
    sharing: str
    runs: list[Run]  # by policy, then episode, then seed
    failures: dict[str, str] = field(default_factory=dict)  # why a policy, or its bills, are left out
    notes: list[str] = field(default_factory=list)
    specs: dict[str, str] = field(default_factory=dict)  # by label, each policy that was given by name
    bills: pd.DataFrame | None = None  # one row per policy and station, one column per rule
    billing: dict[str, Any] = field(default_factory=dict)  # the arguments of `compare` that gave them
    charging: str = "chargers"
    uncontrolled_cost: float | None = None  # adjusted; what `captured` is measured from
    uncontrolled_kwh: float | None = None  # delivered to vehicles
    offline_bound: float | None = None  # for when `offline` itself is not among the policies
    forecast_hours: int = 0
    forecast: str = "past"
    tracebacks: dict[str, str] = field(default_factory=dict)  # of the `failures` that have one
    # By policy: the adjusted cost uncontrolled, and then as smart charging, the batteries and sharing are added.
    savings: dict[str, dict[str, float]] = field(default_factory=dict)
    bill_savings: dict[str, dict[str, float]] = field(default_factory=dict)  # the bill at the same steps
    uncontrolled_excess_kwh: float | None = None  # past the shared limits
    group_costs: pd.DataFrame | None = None  # by policy and group that was rerun: its `members` and `cost`
    fair_shares: pd.DataFrame | None = None  # by policy, month and station: the split of the bills, in money

    @cached_property
    def system(self) -> System:
        return System.of(self.scenario)

    @cached_property
    def policies(self) -> list[str]:
        return list(dict.fromkeys(run.label for run in self.runs))

    @cached_property
    def components(self) -> list[str]:
        """Of each station's cost."""
        return list(self.system.components)

    @property
    def community_components(self) -> list[str]:
        """Of the cost of all stations together. What they pay each other over links cancels."""
        return [name for name in self.components if name != "sharing" or self.system.nets_meters]

    @property
    def is_the_papers_model(self) -> bool:
        """Its results keep the paper's columns, and the first stored format."""
        return not self.system.is_real

    @cached_property
    def lacks(self) -> set[str]:
        """Of what a score or a cost component `needs`."""
        with_demand = [each for each in self.scenario.stations if np.any(each.demand_kw)]
        has = {
            "demand": with_demand,
            "flexible demand": any(
                each.flexible_share or each.min_demand_kw is not None for each in with_demand
            ),
            "battery": self.system.has_battery.any(),
            "sharing": self.scenario.links or self.scenario.nets_meters,
        }
        return {need for need, present in has.items() if not present}

    @property
    def shares(self) -> bool:
        return self.sharing != "off" and "sharing" not in self.lacks

    @property
    def baseline(self) -> str:
        """What differences are taken from: greedy, or else the first policy."""
        return BASELINE if BASELINE in self.policies else self.policies[0]

    @property
    def uncontrolled_label(self) -> str | None:
        """Of `uncontrolled`, if it was played per charger: a station's one entry is shared out by laxity."""
        return self._label_of("uncontrolled") if self.charging == "chargers" else None

    @property
    def offline_label(self) -> str | None:
        return self._label_of("offline")

    def _label_of(self, built_in: str) -> str | None:
        """Of the policy that was given by this name, without options."""
        return next((label for label in self.policies if self.specs.get(label) == built_in), None)

    def failure_messages(self) -> list[str]:
        return [f"{policy} failed {why}" for policy, why in self.failures.items()]

    def runs_of(self, policy: str) -> list[Run]:
        check_choice("policy", label := str(policy), self.policies)
        return [run for run in self.runs if run.label == label]

    def rerun(self, run: Run, policy: Any, groups: Groups) -> Job:
        """The job that plays a run's episode again, with the links between `groups` closed."""
        options = self.charging, self.forecast_hours, self.forecast
        return Job(run.label, policy, run.episode, run.seed, self.sharing, groups, *options)

    def total(self, policy: str, key: str) -> Any:
        """A score, or an array of `Totals`, summed over episodes and averaged over seeds."""
        values = (
            run.scores[key] if key in run.scores else getattr(run.totals, key) for run in self.runs_of(policy)
        )
        return sum(values) / len(self.seeds)

    @property
    def lower_bound(self) -> float | None:
        """From the built-in `offline` alone: a variant with constraints of its own bounds nothing."""
        if (label := self.offline_label) is None:
            return self.offline_bound
        return sum(run.diagnostics["lower_bound"] for run in self.runs_of(label)) / len(self.seeds)

    @property
    def nil_cost(self) -> float:
        """No score is a share of an amount below this, since that amount may be all rounding."""
        return NIL * max(abs(self.uncontrolled_cost or 0), abs(self.lower_bound or 0), self._energy_worth)

    @cached_property
    def _energy_worth(self) -> float:
        """Of the mean powers of demand, PV and batteries, over the episodes. It is not 0 where costs cancel."""
        scenario = self.scenario
        kw = sum(
            np.mean(s.demand_kw) + np.mean(s.pv_kw) + (s.battery.charge_kw if s.battery else 0)
            for s in scenario.stations
        )
        hours = len(self.episodes) * scenario.episode_slots * scenario.slot_hours
        return float(kw * hours * usual_price(scenario.prices(0, scenario.slots)[0])[0])

    def grid_bill(self, policy: str) -> float:
        """The part of `total_cost` that the utility is paid."""
        billed = self.by_station.loc[policy, [name for name in BILLED if name in self.community_components]]
        return float(billed.to_numpy().sum() - self.scores(policy).get("carbon_cost", 0.0))

    def short_kwh(self, policy: str) -> float | None:
        """How much less vehicles get than under `uncontrolled`; 0 if they get as much, and None if not known."""
        if self.uncontrolled_kwh is None:
            return None
        short_kwh = self.uncontrolled_kwh - self.total(policy, "delivered_kwh")
        return short_kwh if short_kwh > NIL_KWH_SHARE * self.total(policy, "requested_kwh") else 0.0

    def excess_kwh(self, policy: str) -> float:
        """Past the shared limits; 0 if it is all rounding, or if there are none."""
        is_past = self.system.grid.rows and self.total(policy, "excess_hours")
        return self.total(policy, "excess_kwh") if is_past else 0.0

    def scores(self, policy: str) -> dict[str, Any]:
        """One policy's row of `summary`, with None for what is undefined."""
        runs, row = [run.scores for run in self.runs_of(policy)], dict[str, Any]()
        for key, score in described_scores(runs[0]).items():
            if score.over_runs:
                row[key] = score.over_runs(scores[key] for scores in runs)
            else:
                row[key] = None if runs[0][key] is None else self.total(policy, key)
        cost, bound = row["adjusted_cost"], self.lower_bound
        baseline = self.total(BASELINE, "adjusted_cost") if BASELINE in self.policies else 0.0
        row["saving"] = (baseline - cost) / abs(baseline) if abs(baseline) > self.nil_cost else None
        row["gap"] = cost / bound - 1 if bound is not None and bound > self.nil_cost else None
        row["captured"] = self._captured(cost)
        for key in ("vehicles", "vehicles_short"):  # stored runs of the first two formats lack them
            count = row.get(key, None if self.system.chargers else 0)
            row[key] = int(count) if count is not None and count == int(count) else count
        if self.system.chargers:
            row["short_of_uncontrolled_kwh"] = self.short_kwh(policy)
        return {key: row[key] for key in described_scores(row)}

    def _captured(self, cost: float) -> float | None:
        most, bound = self.uncontrolled_cost, self.lower_bound
        if most is None or bound is None or most - bound <= self.nil_cost:
            return None
        return (most - cost) / (most - bound)

    def violations(self, policy: str) -> dict[str, int]:
        return {key: count for key, count in self.scores(policy).items() if key.endswith("_violations")}

    def keeps_constraints(self, policy: str) -> bool:
        return self.scores(policy)["keeps_shed_limit"] and not any(self.violations(policy).values())

    @cached_property
    def summary(self) -> pd.DataFrame:
        """One row per policy."""
        table = pd.DataFrame(
            [self.scores(policy) for policy in self.policies], pd.Index(self.policies, name="policy")
        )
        return table.astype({"saving": float, "gap": float, "captured": float, "carbon_kg": float})

    @cached_property
    def by_episode(self) -> pd.DataFrame:
        """One row per policy, episode and seed, with the policy's diagnostics."""
        levels: list[list[Any]] = [self.policies, self.episodes, self.seeds]
        codes = np.indices([len(level) for level in levels]).reshape(3, -1)  # in this order, not alphabetical
        index = pd.MultiIndex(levels, codes, names=["policy", "episode", "seed"])
        return pd.DataFrame([run.diagnostics | run.scores for run in self.runs], index)

    @cached_property
    def episode_costs(self) -> pd.DataFrame:
        """Adjusted cost, with a row for each episode and a column for each policy."""
        return self.per_episode("adjusted_cost")

    def per_episode(self, score: str) -> pd.DataFrame:
        """The same for any score."""
        means = self.by_episode[score].groupby(["episode", "policy"]).mean().unstack()
        return means.loc[self.episodes, self.policies]

    def paired(self, baseline: str | None = None) -> pd.DataFrame:
        """Each policy's adjusted cost per episode less the baseline's: `mean`, a 95% bootstrap interval from
        `low` to `high`, and the number of episodes that it is `cheaper_in`."""
        check_choice("policy", label := self.baseline if baseline is None else str(baseline), self.policies)
        return paired_differences(self.episode_costs, label)

    @cached_property
    def by_station(self) -> pd.DataFrame:
        """One row per policy and station: the components of its cost, and their sum."""
        tables, stations = {}, pd.Index(self.scenario.names, name="station")
        for policy in self.policies:
            table = pd.DataFrame(self.total(policy, "station_costs").T, stations, self.components)
            table["total_cost"] = table.sum(axis=1)
            table["adjusted_cost"] = table["total_cost"] - self.total(policy, "stored_credit")
            table["max_shed_ratio"] = np.max(
                [run.totals.mean_shed_ratio for run in self.runs_of(policy)], axis=0
            )
            tables[policy] = table
        return pd.concat(tables, names=["policy"])

    @property
    def stability(self) -> pd.DataFrame | None:
        """With bills for two or more stations: one row per policy and rule, on the group that gains most by leaving.

        The `group`, with these `members`, is `billed` so much, and would pay `cost` on its own. The difference is its
        `gain`. At 0 or less the bills are stable, if `groups_checked` is all 2^N − 2; an unchecked one could gain more.
        """
        return None if self.group_costs is None else stability_table(self.bills, self.group_costs)

    @cached_property
    def regret(self) -> pd.DataFrame | None:
        """With `regret=True`: one row per policy and station, with its `adjusted_cost`, `best_cost` and `regret`.

        The best cost is the least that it could have paid alone, with the future known and the others held as they
        played. So regret includes the worth of foresight, and an online policy's is never 0.
        """
        return regret_table(self)

    @cached_property
    def by_month(self) -> pd.DataFrame | None:
        """With bills by the month: one row per policy, month and station, with its energy, peaks and costs."""
        if not self.system.is_monthly:
            return None
        tables = {policy: month_table(self.scenario, self.runs_of(policy)) for policy in self.policies}
        return pd.concat(tables, names=["policy"])

    @property
    def statements(self) -> pd.DataFrame | None:
        """With bills by the month: one row per policy, month and station, with what it pays in money.

        `energy`, each `demand_charge_N`, `fixed_charge` and `trades` add up to `bill`. With `bills`, it also has the
        bill `alone`, the `fair_share` under the chosen rule, and what is left `to_settle` between the stations.
        """
        if self.by_month is None:
            return None
        return statement_table(self.by_month, len(self.scenario.demand_charges), self.fair_shares)

    @cached_property
    def by_limit(self) -> pd.DataFrame | None:
        """With a shared grid: one row per policy and limit, with its `excess_kwh` and `excess_hours`."""
        if not self.system.grid.rows:
            return None
        tables, limits = {}, pd.Index(self.system.grid.names, name="limit")
        for policy in self.policies:
            runs = self.runs_of(policy)
            sums = {key: sum(run.grid[key] for run in runs) for key in ("excess_kwh", "excess_hours")}
            tables[policy] = pd.DataFrame(sums, limits) / len(self.seeds)
        return pd.concat(tables, names=["policy"])

    @property
    def _valued_runs(self) -> list[Run]:
        """The optimum's run of each episode, or none if any lacks its values."""
        runs = [run for run in self.runs if "per_kw" in run.grid]
        return runs if len(runs) == len(self.episodes) else []

    @cached_property
    def limit_values(self) -> pd.DataFrame | None:
        """With a shared grid and `offline`: one row per limit and side, from the optimum, which knows the future.

        `hours_at_limit` is how long it leaves no room. `worth_per_kw` is what 1 kW more in every slot would save over
        the episodes, and `worth_per_kw_month` the same per 30 days. Unless `is_exact`, it would save at most that.
        """
        if not (runs := self._valued_runs):
            return None
        hours, worth, exact = (
            np.reshape([run.grid[key] for run in runs], (len(runs), -1))
            for key in ("hours_at_limit", "per_kw", "is_exact")
        )
        months = len(runs) * self.scenario.episode_slots / self.scenario.slots_per_day / MONTH_DAYS
        columns = {"hours_at_limit": hours.sum(axis=0), "worth_per_kw": worth.sum(axis=0)}
        columns |= {"worth_per_kw_month": worth.sum(axis=0) / months, "is_exact": exact.all(axis=0)}
        levels: list[list[Any]] = [list(self.system.grid.names), list(SIDE_NAMES.values())]
        codes = np.indices([len(level) for level in levels]).reshape(2, -1)
        return pd.DataFrame(columns, pd.MultiIndex(levels, codes, names=["limit", "side"])).dropna()

    @cached_property
    def local_prices(self) -> pd.DataFrame | None:
        """With a shared grid and `offline`: what one more kWh of demand at a station would cost the community.

        It has a row for each slot of the episodes, and a column for each station. It comes from the optimum, which
        knows the future.
        """
        slots, stations = self.scenario.episode_slots, pd.Index(self.scenario.names, name="station")
        parts = [
            pd.DataFrame(run.grid["local_prices"], self.scenario.times(first, first + slots), stations)
            for run in self._valued_runs
            for first in [run.episode * slots]
        ]
        return pd.concat(parts).sort_index().rename_axis("time") if parts else None

    @cached_property
    def cumulative_cost(self) -> pd.DataFrame:
        """Cost so far against days played, with the episodes end to end; one column per policy."""
        shape = (len(self.episodes), len(self.seeds), -1)
        slot_costs = {
            p: np.reshape([run.totals.slot_cost for run in self.runs_of(p)], shape) for p in self.policies
        }
        table = pd.DataFrame({policy: costs.mean(axis=1).cumsum() for policy, costs in slot_costs.items()})
        return table.set_axis(pd.Index((table.index + 1) / self.scenario.slots_per_day, name="days"))

    def run_of(self, policy: str, episode: int | None = None, seed: int | None = None) -> Run:
        for run in self.runs_of(policy):
            if episode in (None, run.episode) and seed in (None, run.seed):
                return run
        raise EvshareError(
            f"This comparison has the episodes {self.episodes} and the seeds {self.seeds} only."
        )

    def trajectory(self, policy: str, episode: int | None = None, seed: int | None = None) -> Trajectory:
        """What a policy did in an episode; by default the first, with the first seed."""
        run = self.run_of(policy, episode, seed)
        return run.trajectory().placed(self.scenario, run.episode)
