"""Draws the state of an environment, as text or as an image."""

from datetime import datetime
from typing import Any, NamedTuple

import numpy as np

from evshare.arrays import Floats
from evshare.envs.devices.battery import MAX_KWH
from evshare.envs.quantities import Observation
from evshare.envs.simulator import Simulator
from evshare.envs.system import System

MOST_NAMED = 12  # beyond this many stations, names would overlap


class Frame(NamedTuple):
    system: System
    currency: str
    now: datetime
    seen: Observation
    last: dict[str, Any] | None  # the info of the slot just played

    def title(self) -> str:
        return (
            f"{self.now:%a %Y-%m-%d %H:%M}   buy {self.seen.buy_price:.3f}, "
            f"sell {self.seen.sell_price:.3f} {self.currency}/kWh"
        )

    def powers_kw(self) -> dict[str, Any]:
        powers = {"PV": self.seen.pv_kw, "demand": self.seen.demand_kw}
        if self.last is None:
            return powers | dict.fromkeys(("battery", "peers", "grid"), np.zeros(self.system.stations))
        peers = self.system.network.imports(self.last["flow_kw"][None])[0]
        return powers | {"battery": self.last["battery_kw"], "peers": peers, "grid": self.last["grid_kw"]}


def draw(simulator: Simulator, env: int, record: Floats | None, mode: str) -> Any:
    scenario, system = simulator.scenario, simulator.system
    now = scenario.time_of(int(simulator.episode[env] * system.episode_slots + simulator.cursor[env, 1]))
    seen = simulator.codec.decode_observation(simulator.observe()[env])
    frame = Frame(system, scenario.currency, now, seen, None if record is None else simulator.info(record))
    return _as_text(frame) if mode == "ansi" else _as_image(frame)


def _as_text(frame: Frame) -> str:
    columns = {f"{name} kW": kw for name, kw in frame.powers_kw().items()}
    columns |= {"stored kWh": frame.seen.stored_kwh, "queue": frame.seen.queue}
    width = max(len("station"), *map(len, frame.system.names))
    lines = [frame.title(), "station".ljust(width) + "".join(f"{name:>12}" for name in columns)]
    for i, name in enumerate(frame.system.names):
        lines.append(name.ljust(width) + "".join(f"{values[i]:12.1f}" for values in columns.values()))
    return "\n".join([*lines, "Battery, peers and grid are those of the last slot.\n"])


def _as_image(frame: Frame) -> np.ndarray:
    from matplotlib.backends.backend_agg import FigureCanvasAgg
    from matplotlib.figure import Figure

    figure = Figure(figsize=(8, 4), dpi=80)
    figure.subplots_adjust(left=0.09, right=0.98, top=0.8, wspace=0.28)
    canvas = FigureCanvasAgg(figure)
    figure.suptitle(frame.title(), parse_math=False)
    power, storage = figure.subplots(1, 2, width_ratios=[2, 1])
    at = np.arange(frame.system.stations)
    colours = ("#E69F00", "#555555", "#009E73", "#CC79A7", "#0072B2")
    for k, (name, kw) in enumerate(frame.powers_kw().items()):
        power.bar(at + (k - 2) * 0.16, kw, 0.16, label=name, color=colours[k])
    power.axhline(0, color="black", linewidth=0.6)
    power.set_ylabel("Power (kW)")
    power.legend(ncols=5, loc="lower left", bbox_to_anchor=(0, 1), frameon=False, columnspacing=0.8)
    storage.bar(at, frame.system.params[:, MAX_KWH], color="#DDDDDD")
    storage.bar(at, frame.seen.stored_kwh, color=colours[2])
    storage.set_ylabel("Stored energy (kWh)")
    for axes in (power, storage):
        if len(at) <= MOST_NAMED:
            axes.set_xticks(at, frame.system.names, parse_math=False)
        else:
            axes.set_xlabel("Station")
    canvas.draw()
    return np.array(canvas.buffer_rgba())[..., :3]
