"""From whatever a user names as a scenario to a `Scenario`."""

import os
from functools import lru_cache
from pathlib import Path

from evshare.data.built_in import BUILT_IN, MEASURED, OF_ANY_SIZE
from evshare.data.model.scenario import Scenario
from evshare.data.variants import filling_in, split_hours
from evshare.errors import EvshareError, check_whole

ScenarioLike = Scenario | str | os.PathLike[str]


def load_scenario(scenario: ScenarioLike = "paper", stations: int | None = None) -> Scenario:
    """A built-in scenario by name, a scenario file by path, or a `Scenario` as it is.

    A suffix on the name or the path, as in "paper+2h", sets the power of every battery so that it fills in that many
    hours. `stations` sizes `paper`, `volatile` and the two `workplace` scenarios.
    """
    plain, hours = split_hours(scenario)
    if hours:
        return filling_in(load_scenario(plain, stations), hours)
    if stations is not None and not (isinstance(scenario, str) and scenario in OF_ANY_SIZE):
        raise EvshareError(
            f"stations sizes a built-in scenario only ({', '.join(OF_ANY_SIZE)}). Leave it out for any other."
        )
    if isinstance(scenario, str) and scenario in BUILT_IN:
        return _built_in(scenario, 3 if stations is None else check_whole("stations", stations, 1))
    if isinstance(scenario, Scenario):
        return scenario
    if isinstance(scenario, str) and scenario in MEASURED:
        from evshare.data.acn.store import load_measured

        return load_measured(scenario)
    if not isinstance(scenario, str | os.PathLike) or not Path(scenario).is_file():
        raise EvshareError(
            f"No scenario {str(scenario)!r}. Give the path of a scenario file, or one of: "
            f"{', '.join(BUILT_IN + MEASURED)}."
            + " This takes no task's id, so name that task's scenario."
            * str(scenario).endswith(("-v0", "-v1"))
        )
    if Path(scenario).suffix == ".npz":
        from evshare.data.file_format.snapshot import read_snapshot

        return read_snapshot(Path(scenario))
    from evshare.data.file_format.scenario_file import read_with_sources

    return read_with_sources(Path(scenario))[0]


@lru_cache(maxsize=2)
def _built_in(name: str, stations: int) -> Scenario:
    from evshare.data.synthetic.generator import synthetic_scenario

    return synthetic_scenario(name, stations)
