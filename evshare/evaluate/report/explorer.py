"""The data and the scripts of the timeline. Both are packed, so the page stays small and no name is markup."""

import base64
import gzip
import hashlib
import json
from functools import cache
from importlib.resources import files
from typing import Any

import numpy as np

from evshare.arrays import Floats
from evshare.envs.looks import spare_looks
from evshare.errors import EvshareError
from evshare.evaluate.playing.frames import price_columns
from evshare.evaluate.report.style import MOST_POINTS, thinned
from evshare.evaluate.scoring.comparison import Comparison
from evshare.evaluate.scoring.text import episode_noun

MOST_BYTES = 4_000_000  # of all episodes, packed
MOST_VALUES = 1_500_000  # of one episode
PLAYED_SERIES = 4  # for each policy and station, but for users' own devices
SERIES_NAMES = ("PV", "demand", "vehicles", "stored", "from peers", "from the grid")  # in explorer.js


def _packed(text: str) -> str:
    return base64.b64encode(gzip.compress(text.encode(), 4, mtime=0)).decode()


@cache
def scripts() -> dict[str, str]:
    """plotly.js, our own script, and the hashes that let the browser run just these."""
    library = (files("plotly") / "package_data" / "plotly.min.js").read_text(encoding="utf-8")
    own = (files(__package__) / "explorer.js").read_text(encoding="utf-8")
    digests = (base64.b64encode(hashlib.sha256(text.encode()).digest()).decode() for text in (library, own))
    return {
        "library": _packed(library),
        "own": own,
        "hashes": " ".join(f"'sha256-{each}'" for each in digests),
    }


def timeline_block(result: Comparison) -> dict[str, Any]:
    scenario = result.scenario
    points = min(scenario.episode_slots, MOST_POINTS)
    shown = scenario.stations[: max(MOST_VALUES // (points * PLAYED_SERIES * len(result.policies)), 1)]
    episodes: list[str] = []
    for episode in result.episodes:
        try:
            packed = _packed(json.dumps(_episode(result, episode, len(shown)), separators=(",", ":")))
        except EvshareError:  # its trajectories were not kept
            break
        if episodes and sum(map(len, episodes)) + len(packed) > MOST_BYTES:
            break
        episodes.append(packed)
    caption = "Drag to zoom, double-click to go back, and point to read values. Imports are positive."
    if len(shown) < len(scenario.stations) or len(episodes) < len(result.episodes):
        caption += (
            f" It holds the first {len(episodes)} of {len(result.episodes)} episodes and {len(shown):,} of "
            f"{len(scenario.stations):,} stations; --out writes them all as CSV."
        )
    caption += " Each point is the mean of several slots." * (scenario.episode_slots > MOST_POINTS)
    caption += f" The seed is {result.seeds[0]}." * (len(result.seeds) > 1)
    index = {
        "currency": scenario.currency,
        "policies": result.policies,
        "episodes": [
            f"{k}, from {scenario.time_of(k * scenario.episode_slots):%Y-%m-%d}"
            for k in result.episodes[: len(episodes)]
        ],
        "stations": [
            {
                "name": station.name,
                "battery": bool(station.battery),
                "vehicles": bool(station.vehicles),
                "import_kw": station.import_limit_kw,
                "export_kw": station.export_limit_kw,
            }
            for station in shown
        ],
    }
    block = {"kind": "timeline", "caption": caption, "noun": episode_noun(scenario)}
    return block | {"index": _packed(json.dumps(index)), "episodes": episodes}


def _rounded(values: Floats) -> Any:
    """By station, to four digits of the largest."""
    digits = 3 - int(np.floor(np.log10(np.abs(values).max() or 1)))
    return (thinned(values).round(digits) + 0).T.tolist()


def _episode(result: Comparison, episode: int, stations: int) -> dict[str, Any]:
    scenario, window = result.scenario, result.scenario.episode_window(episode)
    slots, hours = scenario.episode_slots, scenario.slot_hours
    starts = range(episode * slots, (episode + 1) * slots, -(-slots // MOST_POINTS))

    def by_station(arrays: dict[str, Floats]) -> dict[str, Any]:
        return {key: _rounded(values[:, :stations]) for key, values in arrays.items() if values.any()}

    policies, loads = [], result.system.own_loads
    for policy in result.policies:
        played = result.trajectory(policy, episode)
        arrays = {
            "vehicles": result.system.station_sums(played.or_zeros("vehicle_kw")),
            "stored": played.stored_kwh,
            "peers": played.from_peers_kw(result.system.network),
            "grid": played.grid_kw,
            "named": played.or_zeros("named_price"),
        }
        policies.append(by_station(arrays | {f"{name}_kw": played.or_zeros(f"{name}_kw") for name in loads}))
    return {
        "time": [f"{scenario.time_of(slot):%Y-%m-%d %H:%M}" for slot in starts],
        **{
            key.removesuffix("_price"): _rounded(prices[:, :stations] if prices.ndim > 1 else prices)
            for key, prices in price_columns(scenario, episode * slots, window).items()
        },
        "inputs": by_station({"pv": window.pv_kwh / hours, "demand": window.demand_kwh / hours}),
        "policies": policies,
    } | ({"loads": spare_looks(loads, SERIES_NAMES)} if loads else {})
