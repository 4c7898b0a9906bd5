"""The unit of work in a comparison: one policy on one episode with one seed."""

import time
from typing import Any, NamedTuple

from numba.core.event import install_timer

from evshare.agents.calling import is_ready, policy_from
from evshare.agents.wrapping import SameOpening, Wrapped, wrapped
from evshare.catalog import CATALOG, Spec
from evshare.data import Scenario
from evshare.data.model.scenario import is_test
from evshare.envs import EVShareEnv
from evshare.errors import EvshareError
from evshare.evaluate.playing.episode import Trajectory, rollout
from evshare.evaluate.playing.foresight import Foresight
from evshare.policies.base import EpisodePolicy

Groups = tuple[int, ...]  # a number for each station; links between different numbers are closed


class Job(NamedTuple):
    label: str
    policy: Any  # a Spec, a policy object, or a function from an environment to one; or any of them `Wrapped`
    episode: int
    seed: int
    sharing: str
    groups: Groups = ()  # such a run keeps its totals only
    charging: str = "chargers"
    forecast_hours: int = 0
    forecast: str = "past"
    values_limits: bool = False  # whether `offline` solves again for its `limit_values`
    regret: bool = False  # whether each station's best response is worked out


class Played(NamedTuple):
    env: EVShareEnv
    trajectory: Trajectory
    seconds: float
    diagnostics: dict[str, Any]
    policy: Any = None


def play_job(scenario: Scenario, job: Job) -> Played:
    """Its seconds leave out compiling, which would fall on whichever policy came first."""
    compiling_s: list[float] = []
    with install_timer("numba:compiler_lock", compiling_s.append):
        played = _play(scenario, job)
    return played._replace(seconds=max(played.seconds - sum(compiling_s), 0.0))


def _play(scenario: Scenario, job: Job) -> Played:
    if job.groups:
        scenario = scenario.divided(job.groups)
    source, wrap = job.policy, None
    if isinstance(source, Wrapped):
        source, wrap = source.policy, source.wrap
    if isinstance(source, Spec) and "seed" in (source.known_options() or ()):
        source = Spec(source.name, {"seed": job.seed} | source.options)
    started = time.perf_counter()
    core = _own_env(source, scenario, job.sharing) or _new_env(scenario, job)
    core.future_was_read = False
    core.reset(seed=job.seed, options={"episode": job.episode})
    with Foresight(core, job.episode) as foresight, SameOpening(core):
        env = core if wrap is None else wrapped(core, wrap)
        if isinstance(source, Spec):
            policy, is_ours = source.build(env), not is_ready(source.factory())
        else:
            policy, is_ours = policy_from(source, env, {}), not is_ready(source)
        try:
            played = rollout(env, policy, job.episode, job.seed)
            figures = policy.diagnostics() if hasattr(policy, "diagnostics") else {}
        finally:
            if is_ours and hasattr(policy, "close"):
                policy.close()
    if core.system.chargers and core.charging == "station":
        figures = {key: value for key, value in figures.items() if key != "lower_bound"}
    core.future_was_read |= foresight.seen
    return Played(core, played, time.perf_counter() - started, figures, policy)


def _new_env(scenario: Scenario, job: Job) -> EVShareEnv:
    spec, charging = job.policy, job.charging
    if isinstance(spec, Wrapped):
        spec, charging = spec.policy, spec.charging or charging
    name = spec.name if isinstance(spec, Spec) else None
    # The optimum is exact only with an action for each charger.
    options: dict[str, Any] = {"split": "all", "charging": "chargers" if name == "offline" else charging}
    # Built-in policies read no forecast, and must not be marked for one that sees the future.
    if job.forecast_hours and (name not in CATALOG or name == "learned" or spec is not job.policy):
        options |= {"forecast_hours": job.forecast_hours, "forecast": job.forecast}
        options["split"] = "test" if is_test(job.episode) else "train"  # it bounds what forecasts may read
    return EVShareEnv(scenario, sharing=job.sharing, **options)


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
