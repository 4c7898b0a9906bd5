"""Lets an environment's spec go through JSON and back with its scenario, as Minari stores it."""

import os
from dataclasses import fields, replace
from typing import Any

import numpy as np
from gymnasium.envs.registration import EnvSpec

from evshare.data import Scenario, ScenarioLike, load_scenario
from evshare.data.file_format.snapshot import from_plain, to_plain


class PortableSpec(EnvSpec):
    """Keeps its arguments as they were given, and spells them out only for JSON."""

    @classmethod
    def of(cls, spec: EnvSpec) -> "PortableSpec":
        return cls(**{field.name: getattr(spec, field.name) for field in fields(spec) if field.init})

    def to_json(self) -> str:
        return EnvSpec.to_json(replace(self, kwargs={key: _plain(v) for key, v in self.kwargs.items()}))


def _plain(value: Any) -> Any:
    if isinstance(value, Scenario):
        return to_plain(value)
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    return np.asarray(value).tolist() if isinstance(value, np.ndarray | np.generic | range | list) else value


def scenario_of(given: ScenarioLike | dict[str, Any], stations: int | None) -> Scenario:
    """As `load_scenario`, and also from the JSON of a spec."""
    return load_scenario(from_plain(given) if isinstance(given, dict) else given, stations)
