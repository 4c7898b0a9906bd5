"""`CeilingWrapper`, for each interface of the environment."""

from typing import Any, SupportsFloat

import gymnasium as gym
import numpy as np

from evshare.arrays import Floats
from evshare.envs.station_views import Views
from evshare.errors import EvshareError
from evshare.policies.ceilings.steering import CONTROL, Steering
from evshare.policies.layers import check_plain, layers, name_of, unwrap


class CeilingWrapper(gym.Wrapper[Floats, Floats, Floats, Floats], gym.utils.RecordConstructorArgs):
    """Controls that an agent can learn: it sets how much each station may import, and a fixed rule keeps the deadlines.

    It takes one environment, the batch of `gym.make_vec`, an `EVShareVecEnv`, a `DummyVecEnv` or the PettingZoo form,
    and gives one of the same kind. Any scenario and any of the environment's options will do.
    Its `action_names` and `observation_names` name each entry; on a task, reach them with `get_wrapper_attr`.

    | Argument | Default | Meaning |
    |---|---|---|
    | hold_minutes | the whole slots nearest to an hour | how long an action holds |
    | reward_scale | 1 | the reward is minus the cost of the held slots, times this |

    ## Action: float32 in [-1, 1]; N entries for each row whose condition the scenario meets

    | Entry a | With | Meaning |
    |---|---|---|
    | ceiling | demand charges | import up to the usual peak + 0.6a × the larger of that peak and the mean load |
    | charging | vehicles | those with time to spare get the share 1 + 1.25a of the room under the ceiling |
    | battery | batteries | +1 charges from the grid at full power, −1 discharges, and 0 charges at 30% of it |
    | shedding | flexible demand | shed 1 + a times what pays at this price, where PV falls short |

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
    who have left. Shedding stops where its budget ends. Vehicles do not lend, and a community that shares over the grid
    is run station by station.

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

    Prices are in units of the last week's mean deviation, and powers of the station's mean turnover. So no entry has a
    unit, and none reads the future. Any `forecast_hours` follow, as the environment gives them.

    ## Info

    The environment's keys, for the held slots together: costs and unmet_kwh are sums, in money and kWh, powers and
    ratios are means, and stored_kwh is the last.
    """

    control = CONTROL

    def __new__(cls, env: Any = None, hold_minutes: float | None = None, reward_scale: float = 1.0) -> Any:
        if env is None or isinstance(env, gym.Env):
            return super().__new__(cls)
        kind = type(env)
        if hasattr(kind, "behind") and hasattr(env, "possible_agents"):
            joint = cls(env.joint, hold_minutes, reward_scale)
            return env.behind(joint, joint.views(), reward_scale)
        if hasattr(kind, "behind") and hasattr(env, "plant"):
            steering = Steering(env.simulator, hold_minutes, reward_scale)
            batch = env.behind(steering)
            batch.action_names, batch.observation_names = steering.action_names, steering.observation_names
            return batch
        if kind.__name__ == "DummyVecEnv":
            return kind([lambda each=each: cls(each, hold_minutes, reward_scale) for each in env.envs])
        raise EvshareError(
            f"CeilingWrapper cannot take {name_of(env)}. Put it directly around an evshare environment, with any "
            "other wrappers outside. For another vector environment, wrap each of its environments."
        )

    def __init__(
        self, env: gym.Env[Floats, Floats], hold_minutes: float | None = None, reward_scale: float = 1.0
    ) -> None:
        gym.utils.RecordConstructorArgs.__init__(self, hold_minutes=hold_minutes, reward_scale=reward_scale)
        super().__init__(env)
        check_plain(env, name_of(self))
        self._core = unwrap(env)
        self.steering = steering = Steering(self._core.simulator, hold_minutes, reward_scale)
        self.action_space, self.observation_space = steering.action_space(), steering.observation_space()
        self.action_names, self.observation_names = steering.action_names, steering.observation_names

    def views(self) -> Views:
        """What each station sees and sets, as an agent of its own."""
        names = self.steering.system.names
        owners = np.arange(len(self.action_names)) % len(names)
        return Views(names, self.steering, owners, self.action_names)

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Floats, dict[str, Any]]:
        info = self.env.reset(seed=seed, options=options)[1]
        return self.steering.observe()[0], info

    def step(self, action: Floats) -> tuple[Floats, SupportsFloat, bool, bool, dict[str, Any]]:
        steering, reward, records = self.steering, 0.0, list[Any]()
        steering.order(action, ())
        for _ in range(steering.hold_slots):
            _, earned, terminated, truncated, info = self.env.step(steering.actions()[0])
            reward += float(earned)
            records.append(self._core.record)
            if terminated or truncated:
                break
        total = steering.summed_up(np.sum([records], axis=1), np.array([len(records)]))
        info |= self._core.simulator.info(total[0])
        return steering.observe()[0], reward * steering.reward_scale, terminated, truncated, info


def steering_of(env: Any) -> Steering | None:
    """That of the `CeilingWrapper` among the layers of an environment, if it has one."""
    held = (getattr(layer, "__dict__", {}).get(key) for layer in layers(env) for key in ("steering", "plant"))
    return next((each for each in held if isinstance(each, Steering)), None)
