"""Draws the state of an environment, as text or as an image."""

from datetime import datetime
from typing import Any, NamedTuple

import numpy as np

from evshare.arrays import Floats
from evshare.envs.batch import FIRST_SLOT, SLOT
from evshare.envs.devices.battery import MAX_KWH
from evshare.envs.devices.connection import EXPORT_KWH, IMPORT_KWH
from evshare.envs.quantities import Observation
from evshare.envs.simulator import Simulator
from evshare.envs.system import System

MOST_NAMED = 12  # beyond this many stations, names would overlap
COLOURS = {
    "PV": "#E69F00",
    "demand": "#555555",
    "vehicles": "#56B4E9",
    "battery": "#009E73",
    "peers": "#CC79A7",
    "grid": "#0072B2",
}
WARNING_COLOUR = "#D55E00"
Columns = dict[str, Any]  # by heading, a value for each station


class Frame(NamedTuple):
    system: System
    currency: str
    now: datetime
    seen: Observation
    last: dict[str, Any]  # the info of the slot just played; empty before the first
    need_kwh: Floats  # per charger
    slots_left: Floats
    max_kw: Floats | None

    def title(self) -> str:
        return (
            f"{self.now:%a %Y-%m-%d %H:%M}   buy {self.seen.buy_price:.3f}, "
            f"sell {self.seen.sell_price:.3f} {self.currency}/kWh"
        )

    def done(self, key: str, size: int | None = None) -> Floats:
        return self.last.get(key, np.zeros(self.system.stations if size is None else size))

    def powers_kw(self) -> Columns:
        system, powers = self.system, {"PV": self.seen.pv_kw, "demand": self.seen.demand_kw}
        if system.chargers:
            powers["vehicles"] = system.station_sums(self.done("vehicle_kw", system.chargers))
        peers = system.network.imports(self.done("flow_kw", system.links)[None])[0] + self.done("shared_kw")
        return powers | {"battery": self.done("battery_kw"), "peers": peers, "grid": self.done("grid_kw")}

    def limits_kw(self) -> Floats:
        """[import or export, station]; infinite where there is none."""
        return self.system.params[:, [IMPORT_KWH, EXPORT_KWH]].T / self.system.slot_hours

    def rates_kwh(self) -> Floats:
        return self.system.rates_kwh(self.max_kw)

    def beyond_reach_kwh(self) -> Floats:
        """What each vehicle would lack even at full power."""
        return np.maximum(self.need_kwh - self.slots_left * self.rates_kwh(), 0).round(6)


def draw(simulator: Simulator, env: int, record: Floats | None, mode: str) -> Any:
    scenario, system = simulator.scenario, simulator.system
    now = scenario.time_of(int(simulator.cursor[env, FIRST_SLOT] + simulator.cursor[env, SLOT]))
    seen = simulator.codec.decode_observation(simulator.observe()[env])
    need_kwh, slots_left, max_kw = (
        simulator.state_of(name)[env] for name in ("need_kwh", "slots_left", "max_kw")
    )
    last = {} if record is None else simulator.info(record)
    frame = Frame(
        system, scenario.currency, now, seen, last, need_kwh, slots_left, max_kw if len(max_kw) else None
    )
    return _as_text(frame) if mode == "ansi" else _as_image(frame)


def _as_text(frame: Frame) -> str:
    system, seen = frame.system, frame.seen
    powers = {f"{name} kW": kw for name, kw in frame.powers_kw().items()}
    tables = [powers | {"stored kWh": seen.stored_kwh, "queue": seen.queue}]
    if system.chargers:
        tables.append(
            {
                "vehicles waiting": system.station_sums(np.sign(frame.need_kwh)).astype(int),
                "needed kWh": system.station_sums(frame.need_kwh),
                "beyond reach kWh": system.station_sums(frame.beyond_reach_kwh()),
            }
        )
    if system.is_constrained or "curtailing station" in system.groups():
        grid = dict(zip(("import limit kW", "export limit kW"), frame.limits_kw(), strict=True))
        grid |= {"curtailed kW": frame.done("curtailed_kw"), "lost kW": frame.done("lost_load_kw")}
        tables.append(grid | {f"peak {k + 1} kW": seen.peak_kw[:, k] for k in range(len(system.peak_prices))})
    past = "Flows of power other than PV and demand" if system.is_real else "Battery, peers and grid"
    body = "\n\n".join(_table(system.names, columns) for columns in tables)
    return f"{frame.title()}\n{body}\n{past} are those of the last slot.\n"


def _table(names: tuple[str, ...], columns: Columns) -> str:
    def text(value: Any) -> str:
        return str(value) if isinstance(value, np.integer) else "-" if np.isinf(value) else f"{value:.1f}"

    width = max(len("station"), *map(len, names))
    lines = [name.ljust(width) for name in ("station", *names)]
    for heading, values in columns.items():
        for k, cell in enumerate([heading, *map(text, values)]):
            lines[k] += cell.rjust(max(12, len(heading) + 2))
    return "\n".join(lines)


def _as_image(frame: Frame) -> np.ndarray:
    from matplotlib.backends.backend_agg import FigureCanvasAgg
    from matplotlib.figure import Figure

    system, widths = frame.system, [2, 1, 1.5] if frame.system.chargers else [2, 1]
    inches = 12 if system.chargers else 8
    figure = Figure(figsize=(inches, 4), dpi=80)
    top, bottom = (0.76, 0.13) if system.is_real else (0.8, 0.11)
    figure.subplots_adjust(left=0.72 / inches, right=0.98, top=top, bottom=bottom, wspace=0.28)
    canvas = FigureCanvasAgg(figure)
    figure.suptitle(frame.title(), parse_math=False)
    power, storage, *vehicles = figure.subplots(1, len(widths), width_ratios=widths)
    at = np.arange(system.stations)
    _draw_powers(power, frame)
    storage.bar(at, system.params[:, MAX_KWH], color="#DDDDDD")
    storage.bar(at, frame.seen.stored_kwh, color=COLOURS["battery"])
    storage.set_ylabel("Stored energy (kWh)")
    if vehicles:
        _draw_vehicles(vehicles[0], frame)
    for axes in (power, storage):
        if len(at) <= MOST_NAMED:
            axes.set_xticks(at, system.names, parse_math=False)
        else:
            axes.set_xlabel("Station")
    canvas.draw()
    return np.array(canvas.buffer_rgba())[..., :3]


def _draw_powers(axes: Any, frame: Frame) -> None:
    at, powers = np.arange(frame.system.stations), frame.powers_kw()
    width = 0.8 / len(powers)
    for k, (name, kw) in enumerate(powers.items()):
        axes.bar(at - 0.4 + (k + 0.5) * width, kw, width, label=name, color=COLOURS[name])
    peaks_kw = np.empty((len(at), 0)) if frame.seen.peak_kw is None else frame.seen.peak_kw
    marks = (
        ("limit", frame.limits_kw().T * [1, -1], WARNING_COLOUR, "solid"),
        ("peak so far", peaks_kw, COLOURS["grid"], "dotted"),
    )
    for label, kw, colour, style in marks:
        if len(where := np.nonzero(np.isfinite(kw))[0]):
            axes.hlines(kw[np.isfinite(kw)], where - 0.4, where + 0.4, colour, style, label=label)
    axes.axhline(0, color="black", linewidth=0.6)
    axes.set_ylabel("Power (kW)")
    columns = 4 if frame.system.is_real else 5
    axes.legend(ncols=columns, loc="lower left", bbox_to_anchor=(0, 1), frameon=False, columnspacing=0.8)


def _draw_vehicles(axes: Any, frame: Frame) -> None:
    """A dot for each vehicle that needs energy. Its height below the diagonal is its laxity."""
    hours, waiting, late = frame.system.slot_hours, frame.need_kwh > 0, frame.beyond_reach_kwh() > 0
    left_h, needed_h = frame.slots_left * hours, frame.need_kwh / frame.rates_kwh() * hours
    for label, chosen, colour in (
        ("in time", waiting & ~late, COLOURS["vehicles"]),
        ("late", late, WARNING_COLOUR),
    ):
        axes.scatter(
            left_h[chosen], needed_h[chosen], 18, colour, label=f"{chosen.sum()} {label}", clip_on=False
        )
    most_h = 1.05 * max(12, left_h[waiting].max(initial=0), needed_h.max())
    axes.plot([0, most_h], [0, most_h], color="#999999", linewidth=0.8)
    axes.set(
        xlim=(0, most_h),
        ylim=(0, most_h),
        xlabel="Hours until it leaves",
        ylabel="Hours needed at full power",
    )
    axes.legend(title="Vehicles waiting", ncols=2, loc="lower left", bbox_to_anchor=(0, 1), frameon=False)
