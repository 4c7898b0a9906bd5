"""How each control is trained: with which algorithms, on which episodes, and against which rows."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from evshare.arrays import Floats, Ints
from evshare.controls.agent import OWN_TARIFFS
from evshare.controls.policy import CONTROLS
from evshare.controls.station import StationControl
from evshare.data import Scenario
from evshare.envs import EVShareEnv, fields
from evshare.envs.simulator import Simulator
from evshare.train import draws
from evshare.train.algorithms import ALGORITHMS, CEILINGS, STATION, Algorithm
from evshare.train.environment import Episodes, TrainingEnv

VALIDATION_DRAWS = 16
Scenarios = Sequence[Scenario]
HeldBack = list[tuple[Scenario, list[int]]]


def _training_episodes(
    control: str, scenarios: Scenarios, algorithm: Algorithm, charging: str, **settings: Any
) -> list[Episodes]:
    """An equal batch for each scenario."""
    copies, parts = algorithm.copies, []
    size = copies * max(algorithm.environments // (copies * len(scenarios)), 1)
    for scenario in scenarios:
        simulator = Simulator(scenario, size, split=scenario.training_split()[0], charging=charging)
        parts.append(Episodes(CONTROLS[control](simulator, **settings), copies, scenario.name))
    return parts


def _staggered(control: str, scenarios: Scenarios, algorithm: Algorithm) -> TrainingEnv:
    return TrainingEnv(_training_episodes(control, scenarios, algorithm, "chargers"), staggered=True)


def _by_group(control: str, scenarios: Scenarios, algorithm: Algorithm, **settings: Any) -> TrainingEnv:
    """Linked stations share their entries, and where all are linked, the agent sees only the community's features.

    A year holds few weeks to learn from, and a network with more freedom learns them by heart. But where tariffs
    differ, each station has entries of its own, and the agent sees each one's prices too.
    """
    parts = _training_episodes(control, scenarios, algorithm, "station", **settings)
    first, (groups, *others) = parts[0].control, (part.control.groups for part in parts)  # type: ignore[attr-defined]
    if not all(np.array_equal(groups, other) for other in others):
        groups = np.arange(len(groups))
    is_one_group = len(set(groups)) == 1 and len(groups) > 1
    is_seen = (first.observation_owners == fields.SHARED) | (not is_one_group)
    if first.system.has_own_tariffs:
        groups, is_seen[first.further_prices[OWN_TARIFFS]] = np.arange(len(groups)), True
    leaders, places = np.unique(groups, return_inverse=True)
    sources = (len(leaders) * np.arange(len(first.entries))[:, None] + places).ravel()
    return TrainingEnv(parts, is_seen=is_seen, sources=sources)


class _DrawnEpisodes(Episodes):
    """Each episode is of a new scenario."""

    def __init__(self, stations: int, copies: int, vehicles: bool) -> None:
        self._sizes = stations, vehicles
        super().__init__(StationControl(*[EVShareEnv()] * copies), copies, "drawn")  # until the first draw
        self.rows = stations * copies

    def start(self, envs: Ints) -> Floats:
        scenario, episode = draws.draw(self.rngs[0], *self._sizes)
        played = [EVShareEnv(scenario) for _ in envs]
        for env in played:
            env.reset(options={"episode": episode})
        self.control = StationControl(*played)
        self.control.start()
        return np.full(len(envs), np.median(scenario.episode_window(episode).buy))


def _drawn(control: str, scenarios: Scenarios, algorithm: Algorithm) -> TrainingEnv:
    return TrainingEnv([_DrawnEpisodes(*group) for group in draws.GROUPS])


def _validation_episodes(scenarios: Scenarios) -> HeldBack:
    return [(scenario, scenario.training_split()[1]) for scenario in scenarios]


def _validation_draws(scenarios: Scenarios) -> HeldBack:
    drawn = (draws.draw(np.random.default_rng([0, k]), 1 + k % 4, k == 1) for k in range(VALIDATION_DRAWS))
    return [(scenario, [episode]) for scenario, episode in drawn]


class Recipe(NamedTuple):
    algorithms: dict[str, Algorithm]
    # Of the control, scenarios, algorithm and the control's settings.
    training_env: Callable[..., TrainingEnv]
    held_back: Callable[[Scenarios], HeldBack] = _validation_episodes
    # The lines of the learning curve: their labels and their policies.
    references: dict[str, str] = {"greedy-sharing": "greedy-sharing", "adaptive": "adaptive"}  # noqa: RUF012


RECIPES = {
    "bids": Recipe(ALGORITHMS, _staggered),
    "direct": Recipe(ALGORITHMS, _staggered),
    "ceilings": Recipe(CEILINGS, _by_group, references={"untrained": "ceilings", "adaptive": "adaptive"}),
    "station": Recipe({"ppo": STATION}, _drawn, _validation_draws),
}
