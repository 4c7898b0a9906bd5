"""The policies by name, and `make_policy`."""

import inspect
from collections.abc import Callable, Mapping
from dataclasses import fields
from typing import Any, NamedTuple

import gymnasium as gym

from evshare.agents.calling import is_ready, policy_from
from evshare.agents.rl_zoo import settings_folder
from evshare.controls.agent import SHIPPED_PPO
from evshare.errors import EvshareError, suggest
from evshare.importing import import_named
from evshare.policies import AdmmSettings
from evshare.tracebacks import described, place_of, policy_error, whole_traceback

SHIPPED_STATION = SHIPPED_PPO.with_name("ppo-station.npz")
SHIPPED_WORKPLACE = SHIPPED_PPO.with_name("ppo-workplace.npz")
SHIPPED_GENERALIST = SHIPPED_PPO.with_name("generalist.npz")
LEARNED = "evshare.controls.policy:make_learned"
ZOO_MODEL = "evshare.agents.rl_zoo:ZooModel"
PAPER_POLICIES = ("greedy", "greedy-sharing", "mpc", "lyapunov-admm", "offline")
DAY_AHEAD = {"horizon_hours": 24, "forecast": "past", "terminal_value": "median", "shedding": "budget"}
DAY_AHEAD |= {"step_hours": "auto", "replan_hours": 1}


class Entry(NamedTuple):
    factory: str  # module:name, imported on use, so that only MPC and offline load the solver
    admm: bool = False  # whether it also takes the fields of AdmmSettings
    preset: Mapping[str, Any] = {}


CATALOG = {
    "idle": Entry("evshare.baselines.rules:IdlePolicy"),
    "random": Entry("evshare.baselines.rules:RandomPolicy"),
    "uncontrolled": Entry("evshare.baselines.rules:UncontrolledPolicy"),
    "edf": Entry("evshare.baselines.rules:EarliestDeadlinePolicy"),
    "llf": Entry("evshare.baselines.rules:LeastLaxityPolicy"),
    "greedy": Entry("evshare.baselines.greedy:GreedyPolicy"),
    "greedy-sharing": Entry("evshare.baselines.greedy:GreedySharingPolicy"),
    "mpc": Entry("evshare.baselines.mpc:MpcPolicy"),
    "mpc-day-ahead": Entry("evshare.baselines.mpc:MpcPolicy", preset=DAY_AHEAD),
    "mpc-stochastic": Entry("evshare.baselines.stochastic:StochasticMpcPolicy"),
    "offline": Entry("evshare.baselines.offline:OfflinePolicy"),
    "lyapunov": Entry("evshare.policies.lyapunov:LyapunovPolicy"),
    "lyapunov-admm": Entry("evshare.policies.lyapunov:LyapunovPolicy", admm=True),
    "adaptive": Entry("evshare.policies.adaptive.sites:make_adaptive"),
    "adaptive-admm": Entry("evshare.policies.adaptive.sites:make_adaptive", admm=True),
    "selfish": Entry("evshare.interests.team:make_selfish"),
    "learned": Entry(LEARNED),
    "ppo": Entry(LEARNED, preset={"path": SHIPPED_PPO}),
    "ppo-station": Entry(LEARNED, preset={"path": SHIPPED_STATION}),
    "ceilings": Entry("evshare.controls.policy:untrained_ceilings"),
    "ppo-workplace": Entry(LEARNED, preset={"path": SHIPPED_WORKPLACE}),
    "any-site": Entry("evshare.controls.policy:untrained_any_site"),
    "generalist": Entry(LEARNED, preset={"path": SHIPPED_GENERALIST}),
}


class Spec(NamedTuple):
    """A policy as text names it: `name:key=value:key=value`, where the name may be `package.module:factory`."""

    name: str
    options: dict[str, Any]

    @classmethod
    def parse(cls, text: str) -> "Spec":
        name, *pieces = text.strip().split(":")
        if name not in CATALOG:
            if not pieces or "=" in pieces[0]:
                raise EvshareError(
                    f"Unknown policy {name!r}. {suggest(name, CATALOG)} For your own, write package.module:factory."
                )
            name += ":" + pieces.pop(0)
        options: dict[str, str] = {}
        for piece in pieces:
            key, equals, value = piece.partition("=")
            if equals and key.isidentifier():
                options[key] = value
            elif options:  # a colon inside a value, as in C:\agent.npz or tcp://host:8786
                options[next(reversed(options))] += ":" + piece
            else:
                raise EvshareError(f"In the policy {text!r}, write {piece!r} as key=value.")
        return cls(name, {key: _literal(value) for key, value in options.items()})

    def __str__(self) -> str:
        return ":".join([self.name, *(f"{key}={value}" for key, value in self.options.items())])

    @property
    def is_built_in(self) -> bool:
        """A model of RL Zoo is named as a saved agent is, but is played as any other library's."""
        return self.name in CATALOG and not (
            self.name == "learned" and settings_folder(self.options.get("path"))
        )

    @property
    def entry(self) -> Entry:
        if self.is_built_in:
            return CATALOG[self.name]
        return Entry(ZOO_MODEL if self.name in CATALOG else self.name)

    def factory(self) -> Callable[..., Any]:
        try:
            return import_named(self.entry.factory, searches_here=self.name not in CATALOG)
        except Exception as error:
            refusal = policy_error(
                f"Cannot load the policy {self.name!r}: {described(error)}. Name one of {', '.join(CATALOG)}; or "
                "package.module:factory, where the module is installed or in the current folder.",
                whole_traceback(error) if place_of(error) else "",
            )
        raise refusal

    def known_options(self) -> list[str] | None:
        """The options that the policy takes, or None if it takes any."""
        if is_ready(factory := self.factory()):
            return []
        if not callable(factory):
            raise EvshareError(
                f"{self.name} is {factory!r:.60}. Name a policy, or a function that makes one."
            )
        parameters = list(inspect.signature(factory).parameters.values())[1:]
        if any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters):
            return None
        own = [parameter.name for parameter in parameters if parameter.name != "admm"]
        return own + [field.name for field in fields(AdmmSettings) if self.entry.admm]

    def check(self) -> None:
        known = self.known_options()
        for key in self.options:
            if known is not None and key not in known:
                hint = suggest(key, known) if known else "It takes none."
                raise EvshareError(f"The policy {self.name!r} has no option {key!r}. {hint}")

    def build(self, env: gym.Env[Any, Any]) -> Any:
        self.check()
        options = {**self.entry.preset, **self.options}
        if self.entry.admm:
            given = {
                field.name: options.pop(field.name) for field in fields(AdmmSettings) if field.name in options
            }
            options["admm"] = AdmmSettings(**given)
        return policy_from(self.factory(), env, options)


def make_policy(name: str, env: gym.Env[Any, Any], **options: Any) -> Any:
    """The policy `name` for `env`. It follows the `Policy` protocol; docs/policies.md lists the options.

    On a task, or behind a control's wrapper, the agents of that control give actions of the wrapper's space.
    """
    spec = Spec.parse(name)
    return Spec(spec.name, spec.options | options).build(env)


def _literal(text: str) -> Any:
    for convert in (int, float):
        try:
            return convert(text)
        except ValueError:
            pass
    return {"true": True, "false": False, "none": None}.get(text.lower(), text)
