"""The unit of work in a comparison: one policy on one episode with one seed."""

import time
from typing import Any, NamedTuple

from numba.core.event import install_timer

from evshare.catalog import Spec
from evshare.data import Scenario
from evshare.envs import EVShareEnv
from evshare.errors import EvshareError
from evshare.evaluate.playing.episode import Trajectory, rollout
from evshare.evaluate.playing.foresight import Foresight
from evshare.evaluate.playing.wrapping import Wrapped, wrapped
from evshare.policies.base import EpisodePolicy

Groups = tuple[int, ...]  # a number for each station; links between different numbers are closed


class Task(NamedTuple):
    label: str
    policy: Any  # a Spec, a policy object, or a function from an environment to one; or any of them `Wrapped`
    episode: int
    seed: int
    sharing: str
    groups: Groups = ()  # such a run keeps its totals only
    charging: str = "chargers"


class Played(NamedTuple):
    env: EVShareEnv
    trajectory: Trajectory
    seconds: float
    diagnostics: dict[str, Any]


def play_task(scenario: Scenario, task: Task) -> Played:
    """Its seconds leave out compiling, which would fall on whichever policy came first."""
    compiling_s: list[float] = []
    with install_timer("numba:compiler_lock", compiling_s.append):
        played = _play(scenario, task)
    return played._replace(seconds=max(played.seconds - sum(compiling_s), 0.0))


def _play(scenario: Scenario, task: Task) -> Played:
    if task.groups:
        scenario = scenario.divided(task.groups)
    source, wrap = task.policy, None
    if isinstance(source, Wrapped):
        source, wrap = source.policy, source.wrap
    if isinstance(source, Spec) and "seed" in (source.known_options() or ()):
        source = Spec(source.name, {"seed": task.seed} | source.options)
    started = time.perf_counter()
    is_ready = hasattr(source, "predict") and not isinstance(source, type)
    core = _own_env(source, scenario, task.sharing) if is_ready else None
    # The optimum is exact only with an action for each charger.
    charging = "chargers" if isinstance(source, Spec) and source.name == "offline" else task.charging
    core = core or EVShareEnv(scenario, split="all", sharing=task.sharing, charging=charging)
    core.future_was_read = False
    core.reset(seed=task.seed, options={"episode": task.episode})
    with Foresight(core, task.episode) as foresight:
        env = core if wrap is None else wrapped(core, wrap)
        policy = source if is_ready else source.build(env) if isinstance(source, Spec) else source(env)
        try:
            played = rollout(env, policy, task.episode, task.seed)
            figures = policy.diagnostics() if hasattr(policy, "diagnostics") else {}
        finally:
            if not is_ready and hasattr(policy, "close"):
                policy.close()
    if core.system.chargers and core.charging == "station":
        figures = {key: value for key, value in figures.items() if key != "lower_bound"}
    core.future_was_read |= foresight.seen
    return Played(core, played, time.perf_counter() - started, figures)


def _own_env(policy: object, scenario: Scenario, sharing: str) -> EVShareEnv | None:
    """A ready-made evshare policy reads the past from the environment it was made for, so play that one."""
    if not isinstance(policy, EpisodePolicy):
        return None
    if policy.env.scenario.fingerprint != scenario.fingerprint:
        raise EvshareError("This policy was made for another scenario. Pass its name or its factory instead.")
    if policy.env.system.episode_slots != scenario.episode_slots:
        raise EvshareError(
            "This policy was made for an environment with its own episode_days, and only the scenario's whole "
            "episodes are scored. Pass the policy's name or its factory instead."
        )
    if policy.env.sharing != sharing:
        raise EvshareError(
            f"This policy was made for sharing={policy.env.sharing!r}, and the comparison has {sharing!r}. "
            "Give compare the same sharing, or pass the policy's name or its factory instead."
        )
    return policy.env
