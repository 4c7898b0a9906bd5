"""Keeps the modules of earlier releases importable under their old paths."""

import sys
from collections.abc import Callable
from importlib import import_module
from importlib.machinery import ModuleSpec
from importlib.util import find_spec
from types import ModuleType
from typing import Any

# Each released module, and where its names are now.
MOVED = {
    "baselines.certified": ("planning.certified",),
    "baselines.descent": ("planning.restarted_pdhg",),
    "baselines.duality": ("planning.duality",),
    "baselines.floors": ("baselines.rules",),
    "baselines.pooling": ("planning.certified",),
    "baselines.program": ("planning.program", "baselines.following"),
    "baselines.solver": ("planning.sparse_model", "planning.interior_point"),
    "baselines.steps": ("planning.steps",),
    "blame": ("tracebacks",),
    "callees": ("compiling",),
    "cli.options": ("cli.flags",),
    "data.acn.sources": ("data.acn.pinned_files",),
    "data.assembly": ("data.file_format.assembly",),
    "data.checked": ("data.model.checked",),
    "data.clock": ("data.model.local_time",),
    "data.file_format.site_starter": ("data.file_format.starter",),
    "data.fingerprint": ("data.model.fingerprint",),
    "data.inspection": ("data.inspecting.inspection",),
    "data.limits": ("data.model.limits",),
    "data.parts": ("data.model.parts",),
    "data.periods": ("data.model.tariff_rules",),
    "data.plotting": ("data.inspecting.plotting",),
    "data.recutting": ("data.model.resampling",),
    "data.remarks": ("data.model.remarks",),
    "data.scenario": ("data.model.scenario",),
    "data.scenario_file": ("data.file_format.scenario_file",),
    "data.schema": ("data.file_format.schema",),
    "data.session_table": ("data.model.session_table",),
    "data.snapshot": ("data.file_format.snapshot",),
    "data.sources": ("data.file_format.source_tables",),
    "data.starter": ("data.file_format.starter",),
    "data.summary": ("data.inspecting.summary",),
    "data.synthetic": ("data.synthetic.generator",),
    "data.timing": ("data.model.slot_grid",),
    "data.vehicles": ("data.model.parking",),
    "data.workplace": ("data.synthetic.workplace",),
    "envs.codec": ("envs.observation_codec", "envs.action_codec", "envs.fields", "envs.quantities"),
    "envs.devices.lending": ("envs.devices.vehicle_to_grid",),
    "envs.dynamics": ("envs.fields", "envs.devices.battery"),
    "envs.outlook": ("envs.observed_forecasts",),
    "envs.plant": ("envs.vector",),
    "envs.system": ("envs.devices.battery", "envs.devices.demand", "envs.network"),
    "evaluate.audit": ("evaluate.scoring.audit",),
    "evaluate.comparing": ("evaluate.api",),
    "evaluate.comparison": ("evaluate.scoring.comparison", "evaluate.scoring.tables"),
    "evaluate.export": ("evaluate.saving.csv_tables",),
    "evaluate.paired": ("evaluate.scoring.paired",),
    "evaluate.playing.task": ("evaluate.playing.job",),
    "evaluate.playing.wrapping": ("agents.wrapping",),
    "evaluate.report.timeline": ("evaluate.report.explorer",),
    "evaluate.rollout": ("evaluate.playing.episode",),
    "evaluate.runner": ("evaluate.dispatch",),
    "evaluate.runs": ("evaluate.scoring.run", "evaluate.playing.job"),
    "evaluate.saving.sources": ("evaluate.saving.loaded_code",),
    "evaluate.scoring.real_audit": ("evaluate.scoring.audit",),
    "evaluate.scoring.terms": ("evaluate.scoring.audit_basis",),
    "evaluate.settlement": ("evaluate.scoring.settlement",),
    "evaluate.storage": ("evaluate.saving.folder",),
    "evaluate.store": ("evaluate.saving.resuming",),
    "evaluate.studies.admm": ("evaluate.studies.convergence",),
    "evaluate.studies.record": ("evaluate.studies.stored_form",),
    "evaluate.sweep": ("evaluate.processes",),
    "evaluate.text": ("evaluate.scoring.text",),
    "planning.arrivals": ("forecasting.arrivals",),
    "planning.descent": ("planning.restarted_pdhg",),
    "planning.expectations": ("forecasting.expectations",),
    "planning.link_pool": ("planning.certified",),
    "planning.outlook": ("forecasting.series",),
    "planning.past_days": ("forecasting.past_days",),
    "planning.persistence": ("forecasting.persistence",),
    "planning.primal_dual": ("planning.pdhg",),
    "planning.stake": ("forecasting.price_scale",),
    "planning.stated_arrivals": ("forecasting.stated_arrivals",),
    "planning.stretches": ("planning.time_decomposition",),
    "planning.timetable": ("forecasting.timetable",),
    "planning.truths": ("forecasting.driver_errors",),
    "planning.warm_descent": ("planning.warm_pdhg",),
    "policies.adaptive": ("policies.adaptive.policy",),
    "policies.adaptive.expectations": ("forecasting.expectations",),
    "policies.adaptive.forward": ("planning.program",),
    "policies.adaptive.lending_worth": ("policies.adaptive.worth",),
    "policies.adaptive.outlook": ("forecasting.series",),
    "policies.adaptive.persistence": ("forecasting.persistence",),
    "policies.adaptive.pooling": ("policies.adaptive.load_sharing",),
    "policies.admm": ("policies.market.admm",),
    "policies.admm_settings": ("policies.market.settings",),
    "policies.admm_station": ("policies.market.station",),
    "policies.ceilings.ceiling_agent": ("controls.policy",),
    "policies.ceilings.deadlines": ("controls.ceilings.deadlines",),
    "policies.ceilings.features": ("controls.ceilings.features",),
    "policies.ceilings.merit_order": ("controls.ceilings.merit_order",),
    "policies.ceilings.orders": ("controls.ceilings.orders",),
    "policies.ceilings.past_needs": ("controls.ceilings.past_needs",),
    "policies.ceilings.steering": ("controls.ceilings.control",),
    "policies.ceilings.tasks": ("controls.tasks",),
    "policies.ceilings.usual": ("controls.ceilings.profile",),
    "policies.ceilings.wrapper": ("controls.wrappers",),
    "policies.control": ("controls.bids.control",),
    "policies.curves": ("policies.market.curves", "policies.bid_segments"),
    "policies.faults": ("policies.market.faults",),
    "policies.fitting": ("agents.spaces",),
    "policies.foreign": ("agents.calling", "agents.sb3_models", "agents.spaces"),
    "policies.functions": ("agents.calling",),
    "policies.learned": ("controls.agent",),
    "policies.learned.acting": ("controls.bids.acting",),
    "policies.learned.agent": ("controls.agent",),
    "policies.learned.control": ("controls.bids.control",),
    "policies.learned.corrections": ("controls.station", "controls.policy"),
    "policies.learned.station": ("controls.station", "controls.policy"),
    "policies.learned.wrappers": ("controls.wrappers",),
    "policies.market": ("policies.market.central", "policies.market.protocol"),
    "policies.multiagent": ("interests.team",),
    "policies.outlook": ("forecasting.series",),
    "policies.pooling": ("policies.adaptive.load_sharing",),
    "policies.ramps": ("policies.bid_segments",),
    "policies.remote": ("policies.market.remote",),
    "policies.team": ("interests.team",),
    "policies.valuation": ("policies.adaptive.valuation",),
    "policies.vehicle_ramps": ("policies.vehicle_segments",),
    "policies.wrappers": ("controls.wrappers",),
    "train.arena": ("train.environment",),
    "train.ceiling_arena": ("train.algorithms", "train.environment"),
    "train.station_arena": ("train.environment",),
}
# What those modules called something that has since been renamed.
RENAMED = {
    "Descent": "RestartedPdhg",
    "Ramps": "BidSegments",
    "Task": "Job",
    "Terms": "AuditBasis",
    "WarmDescent": "WarmPdhg",
    "play_task": "play_job",
}


def released_names(module: str) -> Callable[[str], Any]:
    """A module's `__getattr__`, which finds the names that it had."""

    def find(name: str) -> Any:
        # `from package import module` asks here first, and must be left to the import system.
        is_module = "__path__" in vars(sys.modules[module]) and find_spec(f"{module}.{name}")
        for path in () if name.startswith("__") or is_module else MOVED[module.removeprefix("evshare.")]:
            for each in (name, RENAMED.get(name, name)):
                if hasattr(new := import_module(f"evshare.{path}"), each):
                    return getattr(new, each)
        raise AttributeError(f"module {module!r} has no attribute {name!r}")

    return find


class _Finder:
    """Asked last, so only for modules that have no file."""

    def find_spec(self, name: str, *_: object) -> ModuleSpec | None:
        is_ours = name.startswith("evshare.") and name.removeprefix("evshare.") in MOVED
        return ModuleSpec(name, self) if is_ours else None  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        vars(module)["__getattr__"] = released_names(module.__name__)


def install() -> None:
    sys.meta_path.append(_Finder())
