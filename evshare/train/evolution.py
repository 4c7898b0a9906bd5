"""Trains one network for any site by evolution strategies, after Salimans and others (2017).

Each generation draws new sites, and plays each of them with pairs of networks θ ± σε. With the cost c of a week, and
the saving s that the site has shown against uncontrolled charging:

    gradient = mean over the pairs of ε × clip((c⁻ − c⁺) / s) / 2σ

So every site counts by the share of its saving, whatever its size or its currency.
"""

from collections.abc import Iterator, Sequence
from concurrent.futures import Executor
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from numpy.random import default_rng

from evshare.arrays import Floats, Ints
from evshare.compiling import compiled, inlined
from evshare.controls.agent import Agent
from evshare.controls.any_site import drawn, features, orders
from evshare.controls.any_site.control import AnySiteControl, Site
from evshare.controls.rewards import EndPrices
from evshare.envs.devices import vehicles
from evshare.envs.fields import REWARD

LAYERS = (features.COUNT, 32, len(orders.ENTRIES))
SITES, PAIRS = 32, 16  # in a generation, and at each site
NOISE, FIRST_RATE, LAST_RATE, DECAY = 0.04, 0.012, 0.001, 0.01
MOST_GAIN = 0.25  # of the saving; one unlucky peak must not steer a whole generation
LEAST_SAVING = 0.02  # of the load's cost
UNMET_EXTRA = 0.3  # of its price, so that a near tie goes to the driver
EARLY_WEEKS = 0.1  # the share that is played with a short past, or none


class Week(NamedTuple):
    costs: Floats  # adjusted, by network, as shares of the load's cost
    uncontrolled: float
    slots: int


def first_weights(seed: int) -> Floats:
    """Layer by layer, [input and then bias, output]. The last is 0, so it begins as the untrained control."""
    rng = default_rng(seed)
    layers = [rng.normal(0, inputs**-0.5, (inputs + 1, outputs)) for inputs, outputs in pairwise(LAYERS)]
    layers[-1][:] = 0
    return np.concatenate([layer.ravel() for layer in layers])


def as_agent(weights: Floats, origin: dict[str, Any]) -> Agent:
    stops = np.cumsum([(inputs + 1) * outputs for inputs, outputs in pairwise(LAYERS)])[:-1]
    layers = [
        each.reshape(-1, n) for each, n in zip(np.split(np.float32(weights), stops), LAYERS[1:], strict=True)
    ]
    return Agent(
        AnySiteControl.name,
        AnySiteControl.fit,
        np.zeros(features.COUNT, np.float32),
        np.ones(features.COUNT, np.float32),
        [layer[:-1].T for layer in layers],
        [layer[-1] for layer in layers],
        ["relu"] * (len(layers) - 1) + ["clip"],
        origin,
    )


def weights_of(agent: Agent) -> Floats:
    return np.concatenate(
        [np.vstack([w.T, b]).ravel() for w, b in zip(agent.weights, agent.biases, strict=True)]
    )


@inlined
def _layer(weights: Floats, inputs: Floats, outputs: Floats) -> None:
    count = len(outputs)
    bias = weights[len(inputs) * count :]
    for j in range(count):
        outputs[j] = bias[j]
    for i in range(len(inputs)):
        x, row = inputs[i], weights[i * count :]
        if x != 0:
            for j in range(count):
                outputs[j] += x * row[j]


@compiled
def _play(site: Site, networks: Floats, layers: Ints, records: Floats, costs: Floats) -> None:
    """Add each environment's cost of the week. The last one has no network, and charges uncontrolled."""
    batch, groups = site.batch, len(site.groups)
    seen = np.zeros((len(costs), groups, layers[0]), np.float32)
    chosen, signals = (
        np.zeros((len(costs), groups, layers[-1])),
        np.zeros((len(layers), layers.max()), np.float32),
    )
    stations = len(batch.params) * (len(batch.stays) > 0)
    drawn.open_episode(site, seen)
    for _ in range(batch.episode_slots):
        for env in range(len(networks)):
            for row in range(groups):
                first, inputs = 0, seen[env, row]
                for k in range(1, len(layers)):
                    outputs = signals[k, : layers[k]]
                    _layer(networks[env, first:], inputs, outputs)
                    for j in range(layers[k] * (k + 1 < len(layers))):
                        outputs[j] = max(outputs[j], np.float32(0))
                    first, inputs = first + (layers[k - 1] + 1) * layers[k], outputs
                for j in range(layers[-1]):
                    chosen[env, row, j] = inputs[j]
        drawn.write_slot(site, chosen)
        batch.actions[-1] = 0.0
        for i in range(stations):
            batch.actions[-1, batch.at[vehicles.ENTRY] + i] = 1.0
        drawn.play_slot(site, records, seen)
        for env in range(len(costs)):
            costs[env] -= records[env, REWARD]
            for i in range(stations):
                costs[env] += UNMET_EXTRA * records[env, batch.at[vehicles.UNMET_COST] + i]


def play_week(seed: int, networks: Floats, episode: int = drawn.EPISODE) -> Week:
    """Each of [network, weight] at one site."""
    control = drawn.begun(seed, len(networks) + 1, episode)
    simulator, costs, slots = control.simulator, np.zeros(control.size), control.system.episode_slots
    _play(control.site(), networks.astype(np.float32), np.array(LAYERS), simulator.new_records(), costs)
    costs -= EndPrices(simulator).current() * (simulator.state_of("stored_kwh") - simulator.initial_kwh).sum(
        axis=1
    )
    costs *= control.reward_scale / (drawn.STEP_REWARD * slots)
    return Week(costs[:-1], costs[-1], slots)


def _site_gradient(weights: Floats, stream: Sequence[int]) -> tuple[Floats, int]:
    """The sum over one new site's pairs, and the actions that they took."""
    rng = default_rng(stream)
    episode = int(rng.integers(drawn.EPISODE)) if rng.random() < EARLY_WEEKS else drawn.EPISODE
    noise = rng.standard_normal((PAIRS, len(weights)), np.float32)
    seed = drawn.SEEDS["train"][rng.integers(len(drawn.SEEDS["train"]))]
    week = play_week(seed, weights + NOISE * np.vstack([noise, -noise]), episode)
    saving = max(week.uncontrolled - week.costs.min(), 0) + LEAST_SAVING
    gains = np.clip((week.costs[PAIRS:] - week.costs[:PAIRS]) / saving, -MOST_GAIN, MOST_GAIN)
    return (gains[:, None] * noise).sum(axis=0) / (2 * NOISE), 2 * PAIRS * week.slots


def generations(
    weights: Floats, seed: int, done: int, steps: int, pool: Executor
) -> Iterator[tuple[Floats, int]]:
    """The weights after each of Adam's steps, and the actions so far, from `done` of them until there are `steps`."""
    mean, square, count = np.zeros(len(weights)), np.zeros(len(weights)), 0
    while done < steps:
        streams = [(seed, done, k) for k in range(SITES)]
        gradients, actions = zip(*pool.map(_site_gradient, [weights] * SITES, streams), strict=True)
        gradient, count = np.sum(gradients, axis=0) / (SITES * PAIRS), count + 1
        mean, square = 0.9 * mean + 0.1 * gradient, 0.99 * square + 0.01 * gradient**2
        direction = mean / (1 - 0.9**count) / (np.sqrt(square / (1 - 0.99**count)) + 1e-12)
        rate = FIRST_RATE + (LAST_RATE - FIRST_RATE) * done / steps
        weights, done = weights + rate * (direction - DECAY * weights), done + sum(actions)
        yield weights, done
