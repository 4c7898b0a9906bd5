"""Proximal policy optimisation for one agent or several, each with a network of its own.

`multi_agent_ppo.py` and `lagrangian_ppo.py` use it. Two things suit it to evshare. A rollout is one whole week, and
nothing is bootstrapped past its end, since the return is the score. And each week is played by several copies, whose
advantages are taken against their mean, so that the weather and the prices cancel.
"""

from itertools import pairwise

import numpy as np
import torch
from torch import nn

ENVIRONMENTS, COPIES, STEPS = 64, 4, 168
EPOCHS, MINIBATCHES, CLIP = 2, 8, 0.2
LEARNING_RATE, GAMMA, HIDDEN = 1.5e-3, 0.99, 64


class Networks(nn.Module):
    """One for each agent, run together: from [agent, sample, input] to [agent, sample, output]."""

    def __init__(self, agents, inputs, outputs):
        super().__init__()
        sizes = list(pairwise([inputs, HIDDEN, HIDDEN, outputs]))
        self.weights = nn.ParameterList(torch.randn(agents, a, b) / a**0.5 for a, b in sizes)
        self.biases = nn.ParameterList(torch.zeros(agents, 1, b) for _, b in sizes)
        self.weights[-1].data.zero_()  # so that learning starts from the untrained agent

    def forward(self, x):
        for k, (weight, bias) in enumerate(zip(self.weights, self.biases, strict=True)):
            x = torch.baddbmm(bias, x.relu() if k else x, weight)
        return x


class PPO(nn.Module):
    """Each critic values one stream of rewards, from its own inputs. There is one for each agent, or one for all."""

    def __init__(self, agents, features, entries, critics, critic_inputs, gae_lambda=0.8, first_noise=0.35):
        super().__init__()
        self.actors, self.critics = Networks(agents, features, entries), Networks(critics, critic_inputs, 1)
        self.log_noise = nn.Parameter(torch.full((agents, 1, entries), np.log(first_noise)))
        self.gae_lambda = gae_lambda
        self.optimiser = torch.optim.Adam(self.parameters(), eps=1e-5)

    @torch.no_grad()
    def act(self, observations, explore=False):
        """From [environment, agent, feature] to [environment, agent, entry]."""
        mean = self.actors(torch.as_tensor(observations).transpose(0, 1))
        return (mean + explore * self.log_noise.exp() * torch.randn_like(mean)).transpose(0, 1).numpy()

    def log_density(self, observations, actions):
        """log π(a | o), less a constant."""
        deviations = (actions - self.actors(observations)) / self.log_noise.exp()
        return (-(deviations**2) / 2 - self.log_noise).sum(-1)

    def update(self, observations, actions, critic_inputs, rewards, progress):
        """From one week, as arrays of [step, environment, agent or critic, ...]. `progress` runs from 0 to 1."""
        observations, actions, critic_inputs, rewards = (
            torch.as_tensor(np.moveaxis(each, 2, 0).astype(np.float32, order="C")).flatten(1, 2)
            for each in (observations, actions, critic_inputs, rewards)
        )
        with torch.no_grad():
            old_log_density, values = (
                self.log_density(observations, actions),
                self.critics(critic_inputs)[..., 0],
            )
            advantages = against_copies(generalised_advantages(rewards, values, self.gae_lambda))
            targets = values + advantages
            advantages /= advantages.std(1, keepdim=True) + 1e-8

        self.optimiser.param_groups[0]["lr"] = LEARNING_RATE * (1 - progress)
        for _ in range(EPOCHS):
            for sets in torch.randperm(rewards.shape[1] // COPIES).chunk(MINIBATCHES):
                k = (COPIES * sets[:, None] + torch.arange(COPIES)).ravel()
                ratio = (self.log_density(observations[:, k], actions[:, k]) - old_log_density[:, k]).exp()
                gain = torch.min(ratio * advantages[:, k], ratio.clamp(1 - CLIP, 1 + CLIP) * advantages[:, k])
                error = against_copies(self.critics(critic_inputs[:, k])[..., 0] - targets[:, k])
                self.optimiser.zero_grad()
                # Adam scales each weight's step by itself, so the agents share nothing through this sum.
                ((error**2).mean(1).sum() - gain.mean(1).sum()).backward()
                self.optimiser.step()


def generalised_advantages(rewards, values, gae_lambda):
    """A_t = δ_t + gamma λ A_{t+1}, with δ_t = r_t + gamma V_{t+1} − V_t. All are [critic, step × environment]."""
    rewards, values = (each.unflatten(1, (STEPS, -1)) for each in (rewards, values))
    advantages = rewards - values
    for t in reversed(range(STEPS - 1)):
        advantages[:, t] += GAMMA * (values[:, t + 1] + gae_lambda * advantages[:, t + 1])
    return advantages.flatten(1)


def against_copies(x):
    sets = x.unflatten(1, (-1, COPIES))
    return (sets - sets.mean(2, keepdim=True)).flatten(1)


def seeded(seed):
    """Fix torch, and return a function that gives the seeds of the next reset: the same for each set of copies."""
    torch.set_num_threads(1)
    torch.manual_seed(seed)
    rng = np.random.default_rng(seed)
    return lambda: rng.integers(2**31, size=ENVIRONMENTS // COPIES).repeat(COPIES)
