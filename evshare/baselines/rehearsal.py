"""What a plan really costs, found by playing it in a simulator of its own."""

import numpy as np

from evshare.baselines.following import follow
from evshare.envs import EVShareEnv
from evshare.envs.devices.battery import INITIAL_KWH
from evshare.envs.fields import REWARD
from evshare.planning.program import Plan
from evshare.policies.ramps import Ramps


def rehearse(env: EVShareEnv, ramps: Ramps, plan: Plan, end_value: float) -> float:
    """The adjusted cost of following the plan through the episode that `env` is in. No optimum is higher."""
    simulator = env.rehearsal()
    system, codec, observations, cost = simulator.system, simulator.codec, simulator.observe(), 0.0
    for slot in range(system.episode_slots):
        decision = follow(system, ramps, codec.read(observations[0]), plan, slot)
        action = codec.write(*decision, decision.vehicle_kwh, decision.curtail_ratio)
        observations, records, _ = simulator.step(action, ())
        cost -= records[0].item(REWARD)
    gained_kwh = simulator.info(records[0])["stored_kwh"] - env.system.params[:, INITIAL_KWH]
    return float(cost - end_value * np.sum(gained_kwh))
