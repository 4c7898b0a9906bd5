"""Write a policy in physical units, and compare it with built-in ones."""

import evshare


class CheapCharger:
    """Charges below a price, and otherwise covers the station's own deficit from the battery."""

    def __init__(self, env, below=0.09):
        self.codec, self.below = env.unwrapped.codec, below

    def reset(self):
        pass

    def predict(self, observation, state=None, episode_start=None, deterministic=True):
        seen = self.codec.decode_observation(observation)
        battery_kw = 1000 if seen.buy_price < self.below else seen.pv_kw - seen.demand_kw
        return self.codec.encode_action(battery_kw=battery_kw), state


if __name__ == "__main__":
    # With sharing="auto" the environment routes the flows, so the policy need not.
    result = evshare.compare("paper", [CheapCharger, "greedy", "adaptive"], [3, 7, 11], sharing="auto")
    print(result.summary[["adjusted_cost", "saving", "keeps_shed_limit"]])
    print(result.paired("greedy"))
