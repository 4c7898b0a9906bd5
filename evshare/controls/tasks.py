"""The named tasks: a scenario with its controls fixed, so that an id is all that a library needs."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

from evshare.controls.any_site import env as any_site
from evshare.controls.wrappers import AnySiteWrapper, CeilingWrapper, ControlWrapper, GameWrapper
from evshare.data import Scenario, ScenarioLike, load_scenario
from evshare.data.model.sharing_terms import AUCTION
from evshare.envs import EVShareEnv
from evshare.envs.cost_signal import EXCESS
from evshare.envs.vector import EVShareVectorEnv
from evshare.errors import EvshareError, suggest

OPTIONS = ("split", "starts", "render_mode", "cost_signal")
CHARGING = "station"
HOURLY = {"hold_minutes": 60}
STEPS = 7 * 24  # of an episode
BATCH_OPTIONS = ("num_envs", "autoreset_mode", "threads")
RELEASED_MODULE = "evshare.policies.ceilings.wrapper"

SPECIFICATION = """

    It is `{wrapper}` around the synthetic scenario "{0.scenario}".
    That wrapper's docstring gives the meaning of each entry.

    | | |
    |---|---|
    | Action | float32 in [-1, 1]: {action} |
    | Observation | float32 in [-4, 4]: {observed} features of prices, stations and their usual days |
    | Step | an action holds for {0.settings[hold_minutes]:g} minutes |
    | Reward | minus {cost} in those minutes, in USD, times {0.reward_scale:g} |
    | Episode | one week, drawn from the split; truncated after {steps} steps, and never terminated |
    | Info | that of `EVShare-v0`, over the held slots, with costs in USD |
    | Arguments | `split`, which is "train" by default; `starts`, `render_mode` and `cost_signal`; as in `EVShare-v0` |

    `gym.make_vec` gives a native batch, and `parallel_env` and `parallel_batch` an agent for each station.
    `evshare benchmark --scenario ID` scores an agent on the test weeks.
    """


class NamedTask(NamedTuple):
    id: str
    scenario: str
    reward_scale: float  # a step's reward is then about −0.1
    wrapper: type[ControlWrapper] = CeilingWrapper
    settings: Mapping[str, Any] = HOURLY  # the wrapper's other arguments
    price: str | None = None  # a rule that replaces the scenario's
    cost_limit: float | None = None  # the budget of a constrained task: the mean kWh of excess in an episode
    learner: str | None = None  # the example that learns it, where `evshare train` does not

    @property
    def is_game(self) -> bool:
        return self.wrapper is GameWrapper

    @property
    def credits_stored(self) -> bool:
        return self.is_game or "stored_credit" in self.settings

    def load(self) -> Scenario:
        scenario = load_scenario(self.scenario)
        return (
            replace(scenario, sharing=replace(scenario.sharing, price=self.price)) if self.price else scenario
        )

    def wrap(self, env: Any) -> Any:
        wrapped = self.wrapper(env, reward_scale=self.reward_scale, **self.settings)
        # `gym.make` refuses a stored spec that names the wrapper by another module.
        if type(wrapped) is CeilingWrapper and self.settings == HOURLY:
            wrapped.__module__ = RELEASED_MODULE
        wrapped.cost_limit = self.cost_limit  # type: ignore[attr-defined]
        return wrapped

    def make(self, max_episode_steps: int | None = None, **options: Any) -> Any:
        """One environment; or with `num_envs`, a native batch."""
        if max_episode_steps is not None and max_episode_steps < STEPS:  # only a batch is given this
            raise EvshareError(
                f"The native batch of {self.id} plays whole weeks of {STEPS} steps. To cut them short, add "
                'vectorization_mode="sync".'
            )
        fixed = {"charging": CHARGING} | ({} if self.cost_limit is None else {"cost_signal": EXCESS})
        free = [key for key in OPTIONS if key not in fixed]
        for key in options.keys() - {*free, *BATCH_OPTIONS * ("num_envs" in options)}:
            if key not in fixed or options[key] != fixed[key]:
                raise EvshareError(
                    f"{self.id} takes {', '.join(free)}, and not {key}. For other settings, put "
                    f'{self.wrapper.__name__} around gym.make("evshare/EVShare-v0", ...).'
                )
        kind: Any = EVShareVectorEnv if "num_envs" in options else EVShareEnv
        return self.wrap(kind(scenario=self.load(), **options | fixed))


TASKS: dict[str, NamedTask] = {}
# It has no one scenario, and so is none of TASKS. This stands for its control, at whatever site is scored.
AnySite, ANY_SITE = any_site.make, NamedTask(any_site.ID, "", 1.0, AnySiteWrapper, settings={})


def is_any_site(name: object) -> bool:
    return isinstance(name, str) and any_site.ID in (full := name.removeprefix("evshare:"), f"evshare/{full}")


def task_of(name: object) -> NamedTask | None:
    """The task that an id names, with or without its namespace. None for anything that is no id."""
    if not isinstance(name, str):
        return None
    if is_any_site(name):
        raise EvshareError(
            f"{any_site.ID} has a new site in each episode, so it cannot stand for one scenario. Score on its test "
            "sites with benchmark, or take one site from evshare.data.random_site(seed)."
        )
    full = name.removeprefix("evshare:")
    if task := TASKS.get(full) or TASKS.get(f"evshare/{full}"):
        return task
    if full.startswith("evshare/") and full.rpartition("-v")[2].isdigit():
        raise EvshareError(f"There is no task {name!r}. {suggest(full, [*TASKS, any_site.ID])}")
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
    return task.load() if task else load_scenario(given, stations), task


def _entry_point(task: NamedTask, summary: str, action: str, observed: int | str) -> Any:
    def make(**options: Any) -> Any:
        return task.make(**options)

    TASKS[task.id] = task
    settings = {**HOURLY, "reward_scale": task.reward_scale, **task.settings}
    wrapper = f"{task.wrapper.__name__}({', '.join(f'{key}={value}' for key, value in settings.items())})"
    cost = "a station's own bill" if task.is_game else "the community's cost"
    cost += ", without the excess" * (task.cost_limit is not None)
    cost += ", less the credit for energy stored" * task.credits_stored
    make.__doc__ = summary + SPECIFICATION.format(
        task, wrapper=wrapper, cost=cost, action=action, observed=observed, steps=STEPS
    )
    make.metadata = EVShareEnv.metadata  # type: ignore[attr-defined]
    return make


def _both_versions(task: NamedTask, *description: Any) -> tuple[Any, Any]:
    """The return of version 0 is minus the total cost, and that of version 1 minus the adjusted cost."""
    first = task._replace(id=f"{task.id}-v0")
    second = task._replace(id=f"{task.id}-v1", settings=HOURLY | {"stored_credit": True})
    return _entry_point(first, *description), _entry_point(second, *description)


Paper, PaperV1 = _both_versions(
    NamedTask("evshare/Paper", "paper", 0.02),
    "The paper's three stations: store and shed against real-time prices. There are no vehicles and no peaks.",
    "3 batteries, then 3 entries for shedding",
    116,
)
Workplace, WorkplaceV1 = _both_versions(
    NamedTask("evshare/Workplace", "workplace", 0.05),
    "Three linked car parks with PV and batteries: charge commuters by day, under a demand charge.",
    "3 ceilings, 3 entries for charging, then 3 batteries",
    116,
)
BusDepot, BusDepotV1 = _both_versions(
    NamedTask("evshare/BusDepot", "bus-depot", 0.002),
    "Thirty buses that charge overnight: weigh the cheap hours against a demand charge.",
    "the ceiling, and the entry for charging",
    44,
)
Apartments, ApartmentsV1 = _both_versions(
    NamedTask("evshare/Apartments", "apartments", 0.01),
    "Residents' cars behind a tight connection: find the cheap hours of a real-time price.",
    "the entry for charging",
    44,
)
BusinessPark, BusinessParkV1 = _both_versions(
    NamedTask("evshare/BusinessPark", "business-park", 0.01),
    "An office, a warehouse with PV and a battery, and a fleet of vans, under time-of-use prices and a demand charge.",
    "3 ceilings, 3 entries for charging, then 3 batteries, of which only the warehouse's exists",
    116,
)

_GAME = NamedTask(
    "evshare/Community-v0", "community", 0.02, GameWrapper, learner="examples/multi_agent_ppo.py"
)
_AS_ONE_OWNER = (
    "\n\n    `gym.make` gives it as one owner plays it: the state, all actions and the summed reward."
)
Community = _entry_point(
    _GAME,
    "A game of five unlike stations that share one's PV at the mid-market price, under a group contract."
    + _AS_ONE_OWNER,
    "each station's entries for charging, its battery and its claim on the room",
    "for each station 56, and in the state 250",
)
Auction = _entry_point(
    _GAME._replace(id="evshare/Auction-v0", price=AUCTION),
    "The same game in a call auction, where each station also names its price." + _AS_ONE_OWNER,
    "each station's entries for charging, its battery, its claim on the room and its price",
    "for each station 56, and in the state 250",
)
_FEEDER = NamedTask(
    "evshare/Feeder-v0",
    "night-tariff",
    0.002,
    settings=HOURLY | {"keep_room": False, "stored_credit": True, "pays_excess": False},
    cost_limit=500.0,
    learner="examples/lagrangian_ppo.py",
)
Feeder = _entry_point(
    _FEEDER,
    "Eight stations along a feeder that their orders can overload: find the cheap hours, within a budget.\n\n"
    f'    `info["cost"]` is the kWh of excess. A week may have `cost_limit`, {_FEEDER.cost_limit:g}, in the mean.',
    "8 entries for charging, 8 batteries, of which seven exist, then 8 claims on the room",
    335,
)
