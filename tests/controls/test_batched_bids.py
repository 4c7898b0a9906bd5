from dataclasses import replace

import gymnasium as gym
import numpy as np
import pytest

from evshare import compare, load_scenario
from evshare.controls.bids import acting
from evshare.envs import EVShareEnv
from evshare.policies import BidWrapper, DirectWrapper
from tests.helpers import ENV_ID, random_real_scenario, random_scenario


@pytest.mark.parametrize("mode", ["NextStep", "SameStep"])
@pytest.mark.parametrize(
    ("wrapper", "scenario", "charging"),
    [
        (BidWrapper, random_scenario(1, slots=8), "chargers"),
        (DirectWrapper, random_scenario(1, slots=8), "chargers"),
        (BidWrapper, random_real_scenario(2, slots=8), "chargers"),
        (BidWrapper, random_real_scenario(2, slots=8), "station"),
    ],
)
def test_the_batch_equals_single_wrapped_environments(wrapper, scenario, charging, mode):
    settings = {"scenario": scenario, "charging": charging}
    ours = wrapper(gym.make_vec(ENV_ID, 3, autoreset_mode=mode, **settings))
    singles = gym.vector.SyncVectorEnv(
        [lambda: wrapper(gym.make(ENV_ID, **settings))] * 3, autoreset_mode=mode
    )
    np.testing.assert_array_equal(ours.reset(seed=0)[0], singles.reset(seed=0)[0])
    for actions in np.random.default_rng(0).uniform(-1, 1, (20, *ours.action_space.shape)).astype(np.float32):
        got, right = ours.step(actions), singles.step(actions)
        for k in range(4):
            np.testing.assert_allclose(got[k], right[k], atol=1e-6)
        if "final_obs" in right[4]:
            np.testing.assert_allclose(
                np.stack(got[4]["final_obs"]), np.stack(right[4]["final_obs"]), atol=1e-6
            )


@pytest.mark.parametrize("seed", range(8))
def test_clearing_at_one_price_agrees_with_the_general_clearing(seed, monkeypatch):
    def rewards():
        env = BidWrapper(EVShareEnv(random_scenario(seed, stations=3)))
        env.reset()
        return [env.step(a)[4]["station_costs"] for a in np.random.default_rng(0).uniform(-1, 1, (24, 6))]

    def never_easy(params, network, seen, chosen, first, bids, curves, *_):
        acting._write_bids(seen, chosen, first, bids)
        acting.bid_segments.fill_curves(curves, params, seen.stations[first], *seen.prices[first], bids, True)
        return first

    quick = rewards()
    monkeypatch.setattr(acting, "_bid_while_easy", never_easy)
    monkeypatch.setattr(acting, "bid", acting.bid.py_func)
    np.testing.assert_allclose(quick, rewards(), atol=1e-5)


class Constant:
    def __init__(self, vehicles, peak):
        self.action = np.repeat([0, 0, vehicles, peak], 3).astype(np.float32)

    def predict(self, observation):
        return self.action, None


def test_the_entries_for_vehicles_and_peaks_do_what_they_say():
    bidders = {"eager": Constant(1, 1), "patient": Constant(-1, 1), "frugal": Constant(-0.3, -1)}
    bidders["roomy"] = Constant(-0.3, 1)
    scenario = replace(load_scenario("workplace"), episode_days=1)
    result = compare(scenario, bidders, 1, wrappers=dict.fromkeys(bidders, BidWrapper))
    by_nine = {name: result.trajectory(name).vehicle_kw[:54].sum() for name in bidders}
    assert by_nine["eager"] > 2 * by_nine["patient"] and not result.summary["projected_slots"].any()
    assert result.summary.loc["frugal", "peak_kw"] < result.summary.loc["roomy", "peak_kw"]
