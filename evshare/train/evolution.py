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

from evshare.arrays import Floats
from evshare.compiling import borrowing, compiled
from evshare.controls.agent import Agent
from evshare.controls.any_site import drawn, features, orders
from evshare.controls.any_site.control import AnySiteControl, Site
from evshare.controls.any_site.outlook import LARGE
from evshare.controls.rewards import EndPrices
from evshare.envs.devices import vehicles
from evshare.envs.fields import REWARD
from evshare.planning.lanes import LANES, clip, get, put

LAYERS = (features.COUNT, 32, len(orders.ENTRIES))  # the middle one is a multiple of 2 × LANES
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


@borrowing
def _choose(networks: Floats, seen: Floats, hidden: Floats, outputs: Floats, chosen: Floats) -> None:
    """As `Agent.act`, with a network for each environment. `_in_lanes` gives their layout."""
    inputs, units, vectors = seen.shape[2], hidden.size, len(hidden)
    for env in range(len(networks)):
        weights, last = networks[env], (inputs + 1) * vectors
        for row in range(seen.shape[1]):
            for v in range(0, vectors, 2):  # two at a time, so that neither waits for its last sum
                one, other = get(weights, inputs * vectors + v), get(weights, inputs * vectors + v + 1)
                for i in range(inputs):
                    x = seen[env, row, i]
                    one, other = (
                        one + x * get(weights, i * vectors + v),
                        other + x * get(weights, i * vectors + v + 1),
                    )
                put(hidden, v, clip(one, 0.0, LARGE))
                put(hidden, v + 1, clip(other, 0.0, LARGE))
            entries = get(weights, last + units)
            for j in range(units):
                entries = entries + hidden[j // LANES, j % LANES] * get(weights, last + j)
            put(outputs, 0, entries)
            for j in range(chosen.shape[2]):
                chosen[env, row, j] = outputs[0, j]


def _in_lanes(networks: Floats) -> Floats:
    """[network, vector, lane]. Each row of the last layer is padded to a vector."""
    first, last = np.split(networks.astype(np.float32), [(LAYERS[0] + 1) * LAYERS[1]], axis=1)
    last = np.pad(last.reshape(len(last), -1, LAYERS[2]), ((0, 0), (0, 0), (0, LANES - LAYERS[2])))
    return np.hstack([first.reshape(len(first), -1, LANES), last])


@compiled
def _play(site: Site, slot: drawn.Slot, networks: Floats, hidden: Floats, costs: Floats) -> None:
    """Add each environment's cost of the week. The last one has no network, and charges uncontrolled."""
    batch, records, groups = site.batch, slot.records, len(site.groups)
    seen = np.zeros((len(costs), groups, features.COUNT), np.float32)
    chosen, outputs = np.zeros((len(costs), groups, len(orders.ENTRIES))), np.zeros((1, LANES), np.float32)
    stations = len(batch.params) * (len(batch.stays) > 0)
    drawn.open_episode(site, seen)
    for _ in range(batch.episode_slots):
        _choose(networks, seen, hidden, outputs, chosen)
        drawn.write_actions(site, slot, chosen)
        slot.actions[-1] = 0.0
        for i in range(stations):
            slot.actions[-1, batch.at[vehicles.ENTRY] + i] = 1.0
        drawn.play_actions(site, slot, seen)
        for env in range(len(costs)):
            costs[env] -= records[env, REWARD]
            for i in range(stations):
                costs[env] += UNMET_EXTRA * records[env, batch.at[vehicles.UNMET_COST] + i]


def play_week(seed: int, networks: Floats, episode: int = drawn.EPISODE) -> Week:
    """Each of [network, weight] at one site."""
    control = drawn.begun(seed, len(networks) + 1, episode)
    simulator, costs, slots = control.simulator, np.zeros(control.size), control.system.episode_slots
    hidden = np.zeros((LAYERS[1] // LANES, LANES), np.float32)
    _play(control.site(), drawn.Slot.of(control), _in_lanes(networks), hidden, costs)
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
