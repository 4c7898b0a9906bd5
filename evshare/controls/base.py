"""The protocol of a control. Wrappers, training and saved agents all go through it, so they cannot disagree."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np
from gymnasium.spaces import Box
from numpy.typing import ArrayLike

from evshare.arrays import Flags, Floats, Ints
from evshare.compiling import compiled, inlined
from evshare.controls.agent import Agent
from evshare.controls.rewards import Additions
from evshare.envs import fields
from evshare.envs.batch import Batch
from evshare.envs.simulator import Simulator
from evshare.envs.station_views import Views
from evshare.errors import EvshareError

SUM, MEAN = -1, -2  # of `Control.summing`
Step = tuple[Floats, Floats, int]  # features, records, and how many episodes have just ended


class Control(ABC):
    """What a learner sees and what its action means, for all environments of a simulator.

    A subclass sets `name` and `entries`, and writes four methods:

    | Method | Does |
    |---|---|
    | `observation_space` | bounds the features |
    | `observe` | gives the features of the present slot |
    | `order` | takes the learner's action, which then holds for `hold_slots` |
    | `write_actions` | fills in the environment's own actions for the present slot |

    A subclass of `ControlWrapper` that names it as its `kind` then wraps every interface. The PettingZoo form also
    needs `observation_names` and `observation_owners`. List it in `policy.CONTROLS` to play saved agents, and in
    `train.recipes.RECIPES` to train them.
    """

    name: ClassVar[str]
    # The arguments that a saved agent keeps, by their attribute.
    stored_settings: ClassVar[tuple[str, ...]] = ()
    entries: Sequence[str]  # an action has each of these for every station
    observation_names: Sequence[str] = ()
    observation_owners: Ints  # the station that each feature belongs to, or SHARED
    forecasts = slice(0)  # the features that `forecast_hours` adds
    # Those that own tariffs or an agreed series add, by their key in `fit`.
    further_prices: Mapping[str, slice] = {}
    hold_slots, reward_scale = 1, 1.0
    last_records: Floats  # of the last slot, after a `step` that holds for several
    # As `step`, from a checked action, with all the held slots in one call. It is worth having for a long hold.
    compiled_hold: Callable[[Floats], Step] | None = None

    def __init__(self, simulator: Simulator) -> None:
        self.simulator, self.codec, self.system = simulator, simulator.codec, simulator.system
        self.size = simulator.size

    @cached_property
    def additions(self) -> Additions:
        """To the reward. There are none, unless a subclass sets its own."""
        return Additions(self.simulator, stored_credit=False, pays_excess=True)

    @classmethod
    def of(cls, env: Any, **settings: Any) -> Self:
        """For an environment without wrappers, or a native batch."""
        return cls(env.simulator, **settings)

    @abstractmethod
    def observation_space(self) -> "Box[Any]": ...

    @abstractmethod
    def observe(self, observations: Floats | None = None) -> Floats:
        """[environment, feature]. Pass the environment's own observations if they are at hand."""

    @abstractmethod
    def order(self, chosen: Floats) -> None:
        """Take [environment, entry], chosen for the features last given. Entries may lie outside [-1, 1]."""

    @abstractmethod
    def write_actions(self, actions: Floats) -> None:
        """Fill [environment, entry of the environment's own action], which comes as zeros.

        Users' own devices have their defaults there, and the state "taking_kwh" holds what those take.
        """

    def start(self) -> None:  # noqa: B027
        """A single environment has begun an episode. In a batch, `observe` must tell that by the slot."""

    def seen_by(self, station: int) -> Flags:
        """The features that a station has as an agent of its own."""
        return np.isin(self.observation_owners, (station, fields.SHARED))

    @cached_property
    def action_names(self) -> list[str]:
        return [f"{station}/{entry}" for entry in self.entries for station in self.system.names]

    def action_space(self) -> "Box[Any]":
        return Box(-1.0, 1.0, (len(self.action_names),), np.float32)

    def views(self) -> Views:
        names = self.system.names
        return Views(names, self, np.arange(len(self.action_names)) % len(names), self.action_names)

    # Playing

    def checked(self, action: ArrayLike, batch: tuple[int, ...]) -> Floats:
        """[environment, entry], from a learner's action of shape `batch` + (entries,)."""
        chosen = checked_actions(action, (*batch, len(self.action_names)))
        return chosen if batch else chosen[None]

    def slot_actions(self) -> Floats:
        """The environment's own actions for the present slot. Every slot outside a compiled hold gets them here."""
        actions = np.zeros((self.size, self.codec.action_size), np.float32)
        if self.simulator.own_devices:  # first, so that the control can work around them
            self.simulator.own_devices.fill_defaults(actions)
        self.write_actions(actions)
        return actions

    def step(self, actions: ArrayLike, batch: tuple[int, ...]) -> Step:
        """As `Simulator.step`, for as many slots as an action holds. An episode that ends on the way waits."""
        chosen, additions = self.checked(actions, batch), self.additions
        if not additions.any:
            return self._hold(chosen)
        additions.open()
        features, records, ended = self._hold(chosen)
        additions.close(records, self.simulator.state_of("stored_kwh"), self.reward_scale)
        return features, records, ended

    def _hold(self, chosen: Floats) -> Step:
        simulator = self.simulator
        if self.compiled_hold and not simulator.own_devices:
            return self.compiled_hold(chosen)
        self.order(chosen)
        before = simulator.slots()
        observations, total, ended = simulator.step(self.slot_actions(), (self.size,))
        for _ in range(self.hold_slots - 1):
            _, self.last_records, more = simulator.step(self.slot_actions(), (self.size,))
            total, ended = total + self.last_records, ended + more
        # The simulator gives no observation of an environment that was waiting.
        features = self.observe(observations if self.hold_slots == 1 else None)
        return features, self.summed_up(total, simulator.slots() - before), ended

    @cached_property
    def summing(self) -> Ints:
        """How each entry of a hold's record follows from its slots: SUM, MEAN, or else the state's entry to copy.

        Money and energy are sums, and powers and ratios are means.
        """
        simulator = self.simulator
        summing = np.full(simulator.record_size, SUM)
        summing[fields.MEAN_SHED_RATIO] = MEAN
        for name, entries in simulator.record.slices.items():
            summing[entries] = SUM if name.endswith("_kwh") else MEAN
        summing[simulator.recorded_states[0]] = simulator.recorded_states[1]
        return summing

    def summed_up(self, total: Floats, slots: Ints) -> Floats:
        """Turn the sum of each environment's records, over so many slots, into the record of its hold."""
        if self.hold_slots > 1 or self.reward_scale != 1:
            sum_up(total, slots, self.simulator.state, self.summing, self.reward_scale)
        return total

    # Saved agents

    @property
    def fit(self) -> dict[str, Any]:
        """What a scenario must share with the one that an agent was trained on."""
        fit = {"number of stations": self.system.stations, "list of controls": list(self.entries)}
        return fit | dict.fromkeys(self.further_prices, "present")

    @property
    def settings(self) -> dict[str, Any]:
        return {key: getattr(self, key) for key in self.stored_settings}

    @classmethod
    def playing(cls, agent: Agent) -> "type[Control]":
        """The form of this control that an agent was trained behind."""
        return cls

    def check_agent(self, agent: Agent) -> None:
        """Refuse an agent that cannot play here."""
        agent.check_fit(self.fit)
        agent.check_options(self.simulator)

    def unknown_to(self, agent: Agent) -> Ints:
        """The features that an agent which fits was trained without."""
        features = np.arange(self.observation_space().shape[0])
        unknown = [features[each] for key, each in self.further_prices.items() if key not in agent.fit]
        if len(agent.mean) < len(features) - sum(map(len, unknown)):
            unknown.append(features[self.forecasts])
        return np.concatenate([features[:0], *unknown])

    def choices_of(self, agent: Agent, features: Floats) -> Floats:
        return agent.act(features)

    def check_familiar(self, agent: Agent, mean_features: Floats) -> None:  # noqa: B027
        """At an episode's end: note it if the features were far from those of training."""

    # Training

    def holdings_worth(self, end_price: Floats) -> Floats:
        """By environment: stored energy less what vehicles still need, at the price of adjusted cost.

        `end_price` is [environment]; or [environment, station], where the stations' tariffs differ.
        """
        state_of = self.simulator.state_of
        if self.system.has_own_tariffs:
            held_kwh = state_of("stored_kwh") - self.system.station_sums(state_of("need_kwh"))
            return np.sum(end_price * held_kwh, axis=1)
        return end_price * (state_of("stored_kwh").sum(axis=1) - state_of("need_kwh").sum(axis=1))

    def training_rewards(self, rewards: Floats, worth: Floats, worth_before: Floats) -> Floats:
        """The changes in `holdings_worth` sum to the credit of adjusted cost, so adding them keeps the best policy."""
        return rewards + worth - worth_before


def checked_actions(action: ArrayLike, shape: tuple[int, ...]) -> Floats:
    try:
        chosen = np.array(action, float, order="C")
    except (TypeError, ValueError):
        chosen = np.empty(0)
    if chosen.shape != shape or not _is_finite(chosen.ravel()):
        raise EvshareError(f"The action must be finite, with shape {shape}; got {action!r:.80}.")
    return chosen


@compiled
def _is_finite(entries: Floats) -> bool:
    """NumPy's check would take a tenth of a task's step."""
    finite = 0
    for entry in entries:
        finite += abs(entry) < np.inf
    return finite == len(entries)


@inlined
def take_actions(batch: Batch, actions: Floats) -> None:
    """Copy a control's float32 actions to where the step reads them."""
    for env in range(len(actions)):
        for k in range(actions.shape[1]):
            batch.actions[env, k] = actions[env, k]


@compiled
def sum_up(total: Floats, slots: Ints, state: Floats, summing: Ints, reward_scale: float) -> None:
    for env in range(len(slots)):
        share = 1 / max(slots[env], 1)
        for k, rule in enumerate(summing):
            if rule == MEAN:
                total[env, k] *= share
            elif rule != SUM:
                total[env, k] = state[env, rule]
        total[env, fields.REWARD] *= reward_scale
