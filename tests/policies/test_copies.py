import copy

import numpy as np
import pytest

from evshare import make_policy
from evshare.catalog import CATALOG
from evshare.envs import EVShareEnv
from tests.helpers import short_days


def rewards(env, policy, slots):
    return [env.step(policy.predict(env.observe())[0])[1] for _ in range(slots)]


@pytest.mark.parametrize("name", [*sorted(set(CATALOG) - {"learned"}), "mpc:forecast=noisy"])
def test_a_copy_made_in_mid_episode_goes_on_as_the_original_does(name):
    env = EVShareEnv(short_days("workplace" if "workplace" in name else "volatile", episode_days=0.125))
    policy = make_policy(name, env)
    env.reset(options={"episode": 12})
    rewards(env, policy, 8)
    twin_env, twin = copy.deepcopy((env, policy))
    np.testing.assert_allclose(rewards(twin_env, twin, 10), rewards(env, policy, 10), atol=1e-3)
    assert twin.env is twin_env and twin_env.future_was_read == env.future_was_read
