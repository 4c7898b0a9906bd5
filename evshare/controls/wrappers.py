"""Puts a control in front of any interface of the environment."""

import copy
import pkgutil
from dataclasses import replace
from typing import Any, ClassVar, SupportsFloat

import gymnasium as gym
import numpy as np
from gymnasium.error import ResetNeeded

from evshare.arrays import Floats
from evshare.controls.any_site.control import FixedRowsControl
from evshare.controls.base import Control
from evshare.controls.bids.control import BidControl, DirectControl
from evshare.controls.ceilings.control import CeilingControl
from evshare.controls.ceilings.game import GameControl
from evshare.envs import EVShareEnv
from evshare.envs.fields import REWARD
from evshare.envs.station_views import Views
from evshare.envs.vector import EVShareVectorEnv
from evshare.envs.watching import IN_ANY_THREAD
from evshare.errors import EvshareError
from evshare.policies.layers import check_plain, layers, name_of, unwrap


class ControlWrapper(gym.Wrapper[Floats, Floats, Floats, Floats], gym.utils.RecordConstructorArgs):
    """The base of the controls' wrappers. A subclass names its control as `kind`; `plant` is then the one in use.

    It takes one environment, the batch of `gym.make_vec`, an `EVShareVecEnv`, a `DummyVecEnv` or the PettingZoo form,
    and gives one of the same interface.
    """

    kind: ClassVar[type[Control]]
    control: ClassVar[str]  # its name

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        if "kind" in vars(cls):
            cls.control = cls.kind.name

    def __new__(cls, env: Any = None, *arguments: Any, **named: Any) -> Any:
        if env is None or isinstance(env, gym.Env):
            return super().__new__(cls)
        if hasattr(type(env), "behind") and hasattr(env, "possible_agents"):
            joint = cls(env.joint, *arguments, **named)
            return env.behind(joint, joint.views(), joint.plant.reward_scale)
        if hasattr(type(env), "behind") and "plant" in vars(env):
            return cls._around_native_batch(env, *arguments, **named)
        if name_of(env) == "DummyVecEnv":
            fresh = type(env)([lambda each=each: cls(each, *arguments, **named) for each in env.envs])
            twin = copy.copy(env)  # which keeps the seeds and options for the next reset
            vars(twin).update({key: value for key, value in vars(fresh).items() if not key.startswith("_")})
            return twin
        raise EvshareError(
            f"{cls.__name__} cannot take {name_of(env)}. Put it directly around an evshare environment, with any "
            "other wrappers outside. For another vector environment, wrap each of its environments."
        )

    @classmethod
    def _around_native_batch(cls, env: Any, *arguments: Any, **named: Any) -> Any:
        """No wrapper is made: the batch steps the control itself."""
        plain = next(each for each in cls.__mro__ if "kind" in vars(each))
        if any(getattr(cls, key) is not getattr(plain, key) for key in ("__init__", "reset", "step")):
            raise EvshareError(
                f"A native batch would not run the methods of {cls.__name__}. Wrap each environment of a "
                f"SyncVectorEnv or a DummyVecEnv, or use {plain.__name__} with a vector wrapper outside it."
            )
        batch = env.behind(control := cls.kind(env.simulator, *arguments, **named))
        batch.action_names, batch.observation_names = control.action_names, control.observation_names
        batch.env = env  # as a vector wrapper has
        if spec := getattr(env, "spec", None):
            wrapping = {"wrapper": f"{plain.__module__}:{plain.__name__}", "given": [arguments, named]}
            entry_points: Any = {"entry_point": None, "vector_entry_point": f"{__name__}:wrapped_batch"}
            batch.spec = replace(spec, **entry_points, kwargs=spec.kwargs | wrapping)
        return batch

    def __init__(self, env: Any = None, **settings: Any) -> None:
        gym.utils.RecordConstructorArgs.__init__(self, **settings)
        self._core = core = unwrap(env)
        super().__init__(env)
        check_plain(env, name_of(self))
        self.plant = plant = self.kind.of(core, **settings)
        self.action_space, self.observation_space = plant.action_space(), plant.observation_space()
        self.action_names, self.observation_names = plant.action_names, plant.observation_names
        # `gym.make` adds OrderEnforcing, which does nothing once an episode runs.
        is_bare = all(type(layer) is gym.wrappers.OrderEnforcing for layer in layers(env)[:-1])
        self._may_skip_env = is_bare and type(core).step is EVShareEnv.step and plant.hold_slots > 1

    def views(self) -> Views:
        """What each station sees and sets, as an agent of its own."""
        return self.plant.views()

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Floats, dict[str, Any]]:
        observation, info = self.env.reset(seed=seed, options=options)
        self.plant.start()
        return self.plant.observe(observation[None])[0], info

    def step(self, action: Floats) -> tuple[Floats, SupportsFloat, bool, bool, dict[str, Any]]:
        plant, core = self.plant, self._core
        # Wrappers and watchers need each slot, and the environment itself must see its episode end.
        if (
            not self._may_skip_env
            or IN_ANY_THREAD
            or core.slot + plant.hold_slots >= core.system.episode_slots
        ):
            return self._step_through_env(action)
        features, records, _ = plant.step(action, ())
        core.record = plant.last_records[0]
        return features[0], records.item(REWARD), False, False, core.simulator.info(records[0])

    def _step_through_env(self, action: Floats) -> tuple[Floats, SupportsFloat, bool, bool, dict[str, Any]]:
        plant, core, reward, records = self.plant, self._core, 0.0, list[Floats]()
        chosen = plant.checked(action, ())
        if not core.resets:
            raise ResetNeeded("No episode has started. Call env.reset() first.")
        if (additions := plant.additions).any:
            additions.open()
        plant.order(chosen)
        for _ in range(plant.hold_slots):
            observation, earned, terminated, truncated, info = self.env.step(plant.slot_actions()[0])
            reward += float(earned)
            if core.record is None:  # a wrapper beneath has begun a new episode
                plant.start()
                break
            records.append(core.record)
            if terminated or truncated:
                break
        if records and (additions.any or plant.hold_slots > 1):
            total = plant.summed_up(np.sum([records], axis=1), np.array([len(records)]))
            if additions.any:
                additions.close(total, records[-1][None, core.simulator.record.slices["stored_kwh"]], 1.0)
                reward += additions.by_station.sum()
            if plant.hold_slots > 1:
                info |= core.simulator.info(total[0])
        return plant.observe(observation[None])[0], reward * plant.reward_scale, terminated, truncated, info


def wrapped_batch(wrapper: str, given: list[Any], **options: Any) -> Any:
    """The entry point in the spec of a wrapped native batch."""
    arguments, named = given
    return pkgutil.resolve_name(wrapper)(EVShareVectorEnv(**options), *arguments, **named)


class BidWrapper(ControlWrapper):
    """The action is each station's bid, v and μ, and the market does the rest. See `Controls`."""

    kind = BidControl


class DirectWrapper(BidWrapper):
    """The action sets batteries and shedding. Shedding stops where the budget ends, and flows are routed."""

    kind = DirectControl


class CeilingWrapper(ControlWrapper):
    """Controls that an agent can learn: it sets how much each station may import, and a fixed rule keeps the deadlines.

    It takes one environment, the batch of `gym.make_vec`, an `EVShareVecEnv`, a `DummyVecEnv` or the PettingZoo form,
    and gives one of the same kind. Any scenario and any of the environment's options will do.
    Its `action_names` and `observation_names` name each entry; on a task, reach them with `get_wrapper_attr`.

    | Argument | Default | Meaning |
    |---|---|---|
    | hold_minutes | the whole slots nearest to an hour | how long an action holds |
    | reward_scale | 1 | the reward is minus the cost of the held slots, times this |
    | keep_room | True | whether the rule keeps the rooms of a shared grid; if not, orders can run up its excess |
    | stored_credit | False | whether the reward credits stored energy, so that the return is minus the adjusted cost |
    | pays_excess | True | whether the reward pays for the excess over a shared grid's limits |

    ## Action: float32 in [-1, 1]; N entries for each row whose condition the scenario meets

    | Entry a | With | Meaning |
    |---|---|---|
    | ceiling | demand charges | import up to the usual peak + 0.6a × the larger of that peak and the mean load |
    | charging | vehicles | those with time to spare get the share 1 + 1.25a of the room under the ceiling |
    | battery | batteries | +1 charges from the grid at full power, −1 discharges, and 0 charges at 30% of it |
    | shedding | flexible demand | shed 1 + a times what pays at this price, where PV falls short |
    | claim | a shared limit on imports, not kept | import up to: −1 nothing, 0 its part of the room, +1 its most |

    With a positive entry for charging, the battery also gives those vehicles the share a of its power, beyond what the
    deadlines ask of it. At a station with neither an import limit nor demand charges, a battery entry of 0 rests.

    All zeros is a fair controller that ignores prices. A ceiling is never below the peak that is already paid for, nor
    below the even import that the deadlines need; where no demand charge counts, it is the import limit.

    ## In each slot

    Demand, and charging that cannot wait, take in turn: PV, the discharge that was asked for, the grid under the
    ceiling, the rest of the battery, and only then a new peak. Other charging comes next, by least laxity, and
    batteries last. Spare PV always goes to both. Each source serves its own station first, and then its peers,
    in the order of their links.

    Charging cannot wait if a vehicle has under a slot of laxity, or if the connection could not catch up later, given
    the usual demand and arrivals. Where drivers misjudge, deadlines move forward by a margin that is learned from those
    who have left. Shedding stops where its budget ends. Vehicles do not discharge, and a community that shares over the
    grid is run station by station.

    With `keep_room`, what would pass a shared limit on imports then gives way in turn: curtailing; charging batteries;
    vehicles with time to spare, by most laxity; the rest of the batteries; flexible demand, within its budget; and last
    the charging that cannot wait. For a limit on exports, discharging stops, vehicles and batteries take the PV, and
    the rest is curtailed. At each turn, a linked neighbour with room helps first. Any station behind the limit can make
    room for another, and on a feeder the worst placed give way first. The guard of the deadlines counts on a share of
    the expected room, by the stations' sizes.

    Without `keep_room`, a station's claim is a second ceiling, at all hours. Its part of the room follows its mean
    turnover, and if all keep to their parts there is no excess. But no claim is below the even import that the next
    day's deadlines need, and load that neither a claim nor the battery can serve still takes the grid. Where the
    stations share over the grid, discharge that a station cannot use itself is then always sold.

    Where tariffs differ, linked stations import through the cheapest meter first, and a load that can wait through none
    that is dearer than its own. A new peak is set where it costs least. In an auction, each station names its true
    price.

    ## Observation: float32 in [-4, 4]

    The first six entries and the two cheaper shares are plain. Every other value x is given as x / (1 + |x| / 4).
    "Usual" is a mean over the like days of the last four weeks. In training, those leave out the test weeks.

    | Entries | Value |
    |---|---|
    | 6 | time of day and of week; the share of the episode gone, and of its last day |
    | 4 | the buy price against the last week's mean and against the usual; the sell price; the price of a peak |
    | 8 + 2 | expected change in the buy price, 1 to 24 hours on; how much of the next 6 and 12 hours is cheaper |
    | 6 for each station | net demand; PV; what vehicles must and can take; the paid and the usual peak |
    | and 2 | the even import that the deadlines need, without the battery and with it |
    | and 4 + 4 + 4 | mean power that vehicles need within 1 to 12 hours; usual net demand and arrivals, for 2 to 24 |
    | and 4 | the battery's charge; the last hours' PV and arrivals against the usual; the shedding budget's pace |
    | 24, with several stations | the same of the whole community |
    | 3 for each station, on a shared grid | its room in: whole, after firm load, and after the even import |
    | and 2 | its room out: whole, and after firm load |
    | and 3 + 3 | the least room in, and out, that is announced or expected 0 to 2, 2 to 6 and 6 to 12 hours on |
    | 11, with several stations | their mean, by size |
    | 14 for each station, where tariffs differ | the second and third rows, of its own; those are then their mean |

    Prices are in units of the last week's mean deviation, and powers of the station's mean turnover. So no entry has a
    unit, and none reads the future. Any `forecast_hours` follow, as the environment gives them.

    A station's room is that of the tightest row that covers it, in the turnover of all that row's stations, and reads
    4 where there is no limit. Firm load is their net demand with the charging that cannot wait.

    ## Info

    The environment's keys, for the held slots together: costs and unmet_kwh are sums, in money and kWh, powers and
    ratios are means, and stored_kwh is the last.
    """

    kind = CeilingControl

    def __init__(
        self,
        env: Any = None,
        hold_minutes: float | None = None,
        reward_scale: float = 1.0,
        keep_room: bool = True,
        stored_credit: bool = False,
        pays_excess: bool = True,
    ) -> None:
        # `gym.make` refuses a stored spec whose arguments differ from those that are recorded here.
        newer = {"keep_room": keep_room, "stored_credit": stored_credit, "pays_excess": pays_excess}
        if keep_room is True and stored_credit is False and pays_excess is True:
            newer = {}
        super().__init__(env, hold_minutes=hold_minutes, reward_scale=reward_scale, **newer)


class GameWrapper(ControlWrapper):
    """`CeilingWrapper` for stations that share over the grid and each play for themselves.

    No rule keeps the shared room, so a station's orders move only its own devices. It takes `hold_minutes`,
    `reward_scale`, `pays_excess` and `stored_credit`, which is true by default.

    ## Action

    That of `CeilingWrapper` with `keep_room=False`. An auction adds the entry `price`, which moves a station's price
    from its true one by a times the spread. So 0 names the true price, +1 the buy price less the fee, and −1 the sell
    price. An importer bids less with a < 0, and an exporter asks more with a > 0.

    ## Observation

    That of `CeilingWrapper`, and then these four for each station. They tell of the last slot, and are 0 before the
    first.

    | Feature | Value |
    |---|---|
    | last_meter | its own meter, in its mean turnover |
    | market_imports, market_exports | the sums of the meters in its market, in those stations' mean turnover |
    | market_price | where the market cleared, from −1 at its sell price to 1 at its buy price less the fee; or else 0 |

    As an agent of its own, a station sees the clock, the prices, its own features, its part of the room and those four.
    It sees neither the community's sums, nor what the others' loads leave of the room. `state()` has them all.
    """

    kind = GameControl

    def __init__(
        self,
        env: Any = None,
        hold_minutes: float | None = None,
        reward_scale: float = 1.0,
        stored_credit: bool = True,
        pays_excess: bool = True,
    ) -> None:
        rewards = {"reward_scale": reward_scale, "stored_credit": stored_credit, "pays_excess": pays_excess}
        super().__init__(env, hold_minutes=hold_minutes, **rewards)


class AnySiteWrapper(ControlWrapper):
    """Controls whose spaces are the same at every site, so that an agent of `AnySite-v0` plays any scenario.

    It takes what `CeilingWrapper` takes, but for the PettingZoo form, and carries out orders by the same rule. A step
    is one slot, and its reward is minus the adjusted cost, times `reward_scale`.

    Both spaces have 4 rows, one after the other. A row is a group of linked stations, in the order of their first
    stations; one with no links is a group by itself. An unused row is all zeros, and its entries are ignored. With
    more than 4 groups, group g shares row g mod 4, whose features are then their mean. A saved agent that plays the
    plain environment has a row for each group. `action_names` and `observation_names` name every entry.

    ## Action: float32 in [-1, 1], 9 entries in each row

    | Entry a | Meaning |
    |---|---|
    | ceiling | import up to the usual peak × (1 + 0.5a), and always up to the peak that is paid for |
    | catching_up | raise that by 0.75 (1 + a) times what the deadlines' even import lies above it |
    | refusing | of the charging that would still set a new peak, leave the share 1.25a undone |
    | charging | give vehicles with time to spare the share 1 + 1.25a of what they can take, under the ceiling |
    | boost | where the ceiling stops that, the battery adds what the deadlines need, and a times its power |
    | battery | +1 charges from the grid, and −1 serves the load. While a peak counts, 0 charges at 38% power |
    | selling | unless it charges, the battery gives the share 1.25a of its power, and exports what is not used |
    | selling_pv | keep the share 1.25a of spare PV from the battery, and from vehicles with time to spare |
    | shedding | shed 1 + a times what pays at this price, where PV falls short |

    Shares are cut to lie from 0 to 1. All zeros is a fair controller that hardly heeds prices. Whatever the entries, no
    charging is put off that 90% of the import limit could not catch up, a station behind weak links keeps up with its
    own deadlines, and PV is curtailed to import at a negative price. Vehicles do not discharge.
    Users' own devices run at their defaults, and no feature sees them.

    A station's energy goes first to what its vehicles must take, then to those with no cheaper slot left, and then by
    least laxity. With `charging="station"` the environment goes by laxity alone, which can cost more.

    ## Observation: float32 in [-4, 4], 67 features in each row

    | Features | Value |
    |---|---|
    | 8 | 1; the buy price against the last week's, the sell price and the next 12 hours'; whether it is announced |
    | 6 | the expected load and spare PV; the last hours' PV and arrivals against the usual; a community's surplus |
    | 6 | the kind of site: its battery, the price of unmet energy and how much past it has; the week's end |
    | 7 | what vehicles must and can take, their laxity, and how early drivers leave; spare PV; shedding; the limit |
    | 12 + 2 | at four thresholds of price, the share that cannot wait for a cheaper slot; the same for any slot |
    | 6 | the even import that the deadlines need, the firm load and the usual load, against the ceiling |
    | 1 + 8 | the battery's charge; how far it lies below the level that is worth buying, using or selling to |
    | 8 | the price of a peak; the paid one against the usual; what a higher one would have gained; the weeks left |
    | 3 | how tight the links are at the group's tightest station |

    None has a unit, tells the time of day or reads the future. Features of a part that the site lacks are 0. What is
    expected is the mean of like days in the last four weeks, moved by how today differs, or else the announced price.
    The usual peak is the ceiling that would have cost least in those weeks, with unmet energy and dear hours counted.
    """

    kind = FixedRowsControl

    def __init__(self, env: Any = None, reward_scale: float = 1.0) -> None:
        super().__init__(env, reward_scale=reward_scale)


def control_in(env: Any) -> Control | None:
    """The control among the layers of an environment or a batch, if it has one."""
    plants = (getattr(layer, "__dict__", {}).get("plant") for layer in layers(env))
    return next((each for each in plants if isinstance(each, Control)), None)
