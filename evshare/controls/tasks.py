"""The named tasks: a scenario with its controls fixed, so that an id is all that a library needs."""

from typing import Any, NamedTuple

from evshare.controls.wrappers import CeilingWrapper, ControlWrapper
from evshare.data import Scenario, ScenarioLike, load_scenario
from evshare.envs import EVShareEnv
from evshare.envs.vector import EVShareVectorEnv
from evshare.errors import EvshareError, suggest

OPTIONS = ("split", "starts", "render_mode")
BATCH_OPTIONS = ("num_envs", "autoreset_mode")
RELEASED_MODULE = "evshare.policies.ceilings.wrapper"

SPECIFICATION = """

    It is `{0.wrapper.__name__}(hold_minutes={0.hold_minutes:g}, reward_scale={0.reward_scale:g})` around the synthetic
    scenario "{0.scenario}", with sharing over its links. That wrapper's docstring gives the meaning of each entry.

    | | |
    |---|---|
    | Action | float32 in [-1, 1]: {action} |
    | Observation | float32 in [-4, 4]: {observed} features of prices, stations and their usual days |
    | Step | an action holds for {0.hold_minutes:g} minutes |
    | Reward | minus the community's cost in those minutes, in USD, times {0.reward_scale:g} |
    | Episode | one week, drawn from the split; truncated after {steps:g} steps, and never terminated |
    | Info | that of `EVShare-v0`, over the held slots, with costs in USD |
    | Arguments | `split`, which is "train" by default; `starts` and `render_mode`; as in `EVShare-v0` |

    `gym.make_vec` gives a native batch. `evshare benchmark --scenario ID` scores an agent on the test weeks.
    """


class NamedTask(NamedTuple):
    id: str
    scenario: str
    hold_minutes: float
    reward_scale: float  # a step's reward is then about −0.1
    wrapper: type[ControlWrapper] = CeilingWrapper

    def wrap(self, env: Any) -> Any:
        wrapped = self.wrapper(env, hold_minutes=self.hold_minutes, reward_scale=self.reward_scale)
        # `gym.make` refuses a stored spec that names the wrapper by another module.
        if type(wrapped) is CeilingWrapper:
            wrapped.__module__ = RELEASED_MODULE
        return wrapped


TASKS: dict[str, NamedTask] = {}


def task_of(name: object) -> NamedTask | None:
    """The task that an id names, with or without its namespace. None for anything that is no id."""
    if not isinstance(name, str):
        return None
    full = name.removeprefix("evshare:")
    if task := TASKS.get(full) or TASKS.get(f"evshare/{full}"):
        return task
    if full.startswith("evshare/") and full.rpartition("-v")[2].isdigit():
        raise EvshareError(f"There is no task {name!r}. {suggest(full, TASKS)}")
    return None


def scenario_and_task(
    given: ScenarioLike, stations: int | None = None, sharing: str = "links", forecast_hours: int = 0
) -> tuple[Scenario, NamedTask | None]:
    """The scenario that is given, or that of the task whose id is."""
    task = task_of(given)
    if task and (stations or sharing != "links" or forecast_hours):
        raise EvshareError(
            f"The task {given} fixes stations, sharing and forecast_hours. Leave them out, or name the scenario "
            f"{task.scenario!r} and play it behind {task.wrapper.__name__}."
        )
    return load_scenario(task.scenario if task else given, stations), task


def _entry_point(task: NamedTask, summary: str, action: str, observed: int) -> Any:
    steps = 7 * 1440 / task.hold_minutes

    def make(max_episode_steps: int | None = None, **options: Any) -> Any:
        if max_episode_steps is not None and max_episode_steps < steps:  # only a batch is given this
            raise EvshareError(
                f"The native batch of {task.id} plays whole weeks of {steps:g} steps. To cut them short, add "
                'vectorization_mode="sync".'
            )
        for key in options.keys() - {*OPTIONS, *BATCH_OPTIONS}:
            raise EvshareError(
                f"{task.id} takes {', '.join(OPTIONS)}, and not {key}. For other settings, put CeilingWrapper "
                'around gym.make("evshare/EVShare-v0", ...).'
            )
        kind: Any = EVShareVectorEnv if "num_envs" in options else EVShareEnv
        return task.wrap(kind(scenario=task.scenario, charging="station", **options))

    TASKS[task.id] = task
    make.__doc__ = summary + SPECIFICATION.format(task, action=action, observed=observed, steps=steps)
    make.metadata = EVShareEnv.metadata  # type: ignore[attr-defined]
    return make


Paper = _entry_point(
    NamedTask("evshare/Paper-v0", "paper", 60, 0.02),
    "The paper's three stations: store and shed against real-time prices. There are no vehicles and no peaks.",
    "3 batteries, then 3 entries for shedding",
    116,
)
Workplace = _entry_point(
    NamedTask("evshare/Workplace-v0", "workplace", 60, 0.05),
    "Three linked car parks with PV and batteries: charge commuters by day, under a demand charge.",
    "3 ceilings, 3 entries for charging, then 3 batteries",
    116,
)
BusDepot = _entry_point(
    NamedTask("evshare/BusDepot-v0", "bus-depot", 60, 0.002),
    "Thirty buses that charge overnight: weigh the cheap hours against a demand charge.",
    "the ceiling, and the entry for charging",
    44,
)
Apartments = _entry_point(
    NamedTask("evshare/Apartments-v0", "apartments", 60, 0.01),
    "Residents' cars behind a tight connection: find the cheap hours of a real-time price.",
    "the entry for charging",
    44,
)
BusinessPark = _entry_point(
    NamedTask("evshare/BusinessPark-v0", "business-park", 60, 0.01),
    "An office, a warehouse with PV and a battery, and a fleet of vans, under time-of-use prices and a demand charge.",
    "3 ceilings, 3 entries for charging, then 3 batteries, of which only the warehouse's exists",
    116,
)
