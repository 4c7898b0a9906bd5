"""Trains one network for any site by evolution strategies, after Salimans and others (2017).

Each generation draws new sites, and plays each of them with pairs of networks θ ± σε. With the cost c of a week, and
the saving s that the site has shown against uncontrolled charging:

    gradient = mean over the pairs of ε × clip((c⁻ − c⁺) / s) / 2σ

So every site counts by the share of its saving, whatever its size or its currency.
"""

from collections.abc import Iterator, Sequence
from concurrent.futures import Executor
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
SITES, PAIRS = 96, 12  # in a generation, and at each site
NOISES, RATES = (0.045, 0.02), (0.01, 0.0005)  # of the first step, and of the last
PULL = 0.1  # towards the first weights, or those that few sites use would wander
# The search starts from rules that follow the prices, each of the form: entry += factor × max(sign × feature, 0).
FIRST_RULES = (
    ("share_cheaper", -1, "charging", -1.0),
    ("level_buy", 1, "battery", 0.5),
    ("level_buy_with_margin", 1, "battery", 0.4),
    ("level_use", -1, "battery", -0.7),
    ("level_use_with_margin", -1, "battery", -0.4),
    ("level_reserve", 1, "battery", 0.8),
    ("level_sell", -1, "selling", 0.6),
    ("level_sell_with_margin", -1, "selling", 0.6),
    ("level_pv", -1, "selling_pv", 0.5),
)
FIRST_BIASES = {"charging": 0.1, "selling": -0.25, "selling_pv": -0.25}
MOST_GAIN = 0.4  # of the saving; one unlucky peak must not steer a whole generation
LEAST_SAVING = 0.02  # of the load's cost
UNMET_EXTRA = 0.3  # of its price, so that a near tie goes to the driver
EARLY_WEEKS = 0.1  # the share that is played with a short past, or none


class Week(NamedTuple):
    costs: Floats  # adjusted, by network, as shares of the load's cost
    uncontrolled: float
    slots: int


def first_weights(seed: int) -> Floats:
    """Layer by layer, [input and then bias, output]. Its first units follow FIRST_RULES, and the others are mute."""
    hidden = default_rng(seed).normal(0, LAYERS[0] ** -0.5, (LAYERS[0] + 1, LAYERS[1]))
    last = np.zeros((LAYERS[1] + 1, LAYERS[2]))
    for unit, (feature, sign, entry, factor) in enumerate(FIRST_RULES):
        hidden[:, unit] = 0
        hidden[features.NAMES.index(feature), unit], last[unit, orders.ENTRIES.index(entry)] = (
            2 * sign,
            factor / 2,
        )
    for entry, bias in FIRST_BIASES.items():
        last[-1, orders.ENTRIES.index(entry)] = bias
    return np.concatenate([hidden.ravel(), last.ravel()])


def _layers(weights: Floats) -> list[Floats]:
    """Of one network, or of each."""
    parts = np.split(weights, [(LAYERS[0] + 1) * LAYERS[1]], axis=-1)
    return [part.reshape(*part.shape[:-1], -1, units) for part, units in zip(parts, LAYERS[1:], strict=True)]


def as_agent(weights: Floats, origin: dict[str, Any]) -> Agent:
    layers = _layers(weights.astype(np.float32))
    return Agent(
        AnySiteControl.name,
        AnySiteControl.fit,
        np.zeros(features.COUNT, np.float32),
        np.ones(features.COUNT, np.float32),
        [layer[:-1].T for layer in layers],
        [layer[-1] for layer in layers],
        ["relu", "clip"],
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
    first, last = _layers(networks.astype(np.float32))
    last = np.pad(last, ((0, 0), (0, 0), (0, LANES - LAYERS[2])))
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
        drawn.write_slot(site, slot, chosen)
        slot.actions[-1] = 0.0
        slot.actions[-1, batch.at[vehicles.ENTRY] :][: site.needs.chargers_kwh.shape[1]] = 1.0
        drawn.play_slot(site, slot, seen)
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


def _site_gradient(weights: Floats, sigma: float, stream: Sequence[int]) -> tuple[Floats, int]:
    """The sum over one new site's pairs, and the actions that they took."""
    rng = default_rng(stream)
    episode = int(rng.integers(drawn.EPISODE)) if rng.random() < EARLY_WEEKS else drawn.EPISODE
    noise = rng.standard_normal((PAIRS, len(weights)), np.float32)
    seed = drawn.SEEDS["train"][rng.integers(len(drawn.SEEDS["train"]))]
    week = play_week(seed, weights + sigma * np.vstack([noise, -noise]), episode)
    saving = max(week.uncontrolled - week.costs.min(), 0) + LEAST_SAVING
    gains = np.clip((week.costs[PAIRS:] - week.costs[:PAIRS]) / saving, -MOST_GAIN, MOST_GAIN)
    return (gains[:, None] * noise).sum(axis=0) / (2 * sigma), 2 * PAIRS * week.slots


def generations(
    weights: Floats, seed: int, done: int, steps: int, pool: Executor
) -> Iterator[tuple[Floats, int]]:
    """The weights after each of Adam's steps, and the actions so far, from `done` of them until there are `steps`."""
    mean, square, count = np.zeros(len(weights)), np.zeros(len(weights)), 0
    start = first_weights(seed)
    while done < steps:
        sigma, rate = (first + (last - first) * done / steps for first, last in (NOISES, RATES))
        streams = [(seed, done, k) for k in range(SITES)]
        gradients, actions = zip(
            *pool.map(_site_gradient, [weights] * SITES, [sigma] * SITES, streams), strict=True
        )
        gradient, count = np.sum(gradients, axis=0) / (SITES * PAIRS), count + 1
        mean, square = 0.9 * mean + 0.1 * gradient, 0.99 * square + 0.01 * gradient**2
        direction = mean / (1 - 0.9**count) / (np.sqrt(square / (1 - 0.99**count)) + 1e-12)
        weights, done = weights + rate * (direction - PULL * (weights - start)), done + sum(actions)
        yield weights, done
