"""What a plan really does, found by playing it in a simulator of its own."""

from collections.abc import Callable
from typing import Any

import numpy as np

from evshare.envs import EVShareEnv
from evshare.envs.devices.battery import INITIAL_KWH
from evshare.envs.fields import REWARD
from evshare.envs.quantities import Decision, Reading
from evshare.policies.true_prices import with_true_prices


def rehearse(
    env: EVShareEnv, decide: Callable[[Reading], Decision], end_value: Any, keeps_records: bool = False
) -> tuple[float, dict[str, Any]]:
    """The adjusted cost of some decisions in the episode that `env` is in. No optimum is higher.

    Also the `info` arrays: of the last slot, or with `keeps_records` a row for each.
    """
    simulator = env.rehearsal()
    codec, observations, cost, kept = simulator.codec, simulator.observe(), 0.0, []
    for _ in range(simulator.system.episode_slots):
        decision = decide(reading := codec.read(observations[0]))
        decision = with_true_prices(simulator.system, reading, decision)
        action = codec.write(*decision, **decision._extras())
        observations, records, _ = simulator.step(action, ())
        cost -= records[0].item(REWARD)
        if keeps_records:
            kept.append(records[0])
    infos = simulator.infos(np.array(kept) if kept else records)
    gained_kwh = infos["stored_kwh"][-1] - env.system.params[:, INITIAL_KWH]
    return float(cost - np.sum(end_value * gained_kwh)), infos
