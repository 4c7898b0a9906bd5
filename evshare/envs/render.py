"""Draws an environment, as text or as an image: the powers of the slot just played, and the state after it."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from evshare.arrays import Floats
from evshare.data.model.grid_rows import SIDE_NAMES
from evshare.data.model.sharing_terms import AGREED
from evshare.envs.batch import FIRST_SLOT, SLOT
from evshare.envs.devices.battery import CHARGE_KWH, DISCHARGE_KWH, MAX_KWH
from evshare.envs.devices.vehicles import CHARGERS, GIVE_KWH, RATE_KWH
from evshare.envs.looks import spare_looks
from evshare.envs.observed_forecasts import side_rows
from evshare.envs.own_devices import each_device, range_kw
from evshare.envs.simulator import Simulator

MOST_NAMED, MOST_PRICED = 12, 6  # beyond this many stations, names or prices would overlap
LIMITS_INCHES, MOST_LIMITS, MOST_LETTERS = 4, 6, 26  # of the panel for a shared grid
COLOURS = {
    "PV": "#E69F00",
    "demand": "#555555",
    "vehicles": "#56B4E9",
    "battery": "#009E73",
    "peers": "#CC79A7",
    "grid": "#0072B2",
}
SUPPLIES = ("grid", "PV", "peers")  # these are positive when they give, and the others when they take
WARNING_COLOUR = "#D55E00"

Columns = dict[str, Any]  # by heading, a value for each station


class Frame:
    """One environment of a simulator, after the slot that gave `record`."""

    def __init__(self, simulator: Simulator, env: int, record: Floats | None) -> None:
        scenario, self.system = simulator.scenario, simulator.system
        first, played = simulator.cursor[env, [FIRST_SLOT, SLOT]].tolist()
        stop = first + self.system.episode_slots
        self.slot = max(played - 1, 0)  # the one just played; before the first step, the first
        self.currency, self.begins = scenario.currency, scenario.time_of(first + self.slot)
        self.episode, self.terms = scenario.window(first, stop), scenario.terms(first, stop)
        self.agreed: Any = scenario.agreed_prices(first + self.slot, first + self.slot + 1)
        self.stays = scenario.stays.cut(first, stop)
        self.seen = simulator.codec.decode_observation(simulator.observe()[env])
        self.last = simulator.info(record) if record is not None and played else {}
        self.need_kwh, self.slots_left, max_kw = (
            simulator.state_of(name)[env] for name in ("need_kwh", "slots_left", "max_kw")
        )
        self.rates_kwh = self.system.rates_kwh(max_kw if len(max_kw) else None)
        # What each vehicle would lack even at full power.
        self.beyond_reach_kwh = np.maximum(self.need_kwh - self.slots_left * self.rates_kwh, 0).round(6)
        # [import or export, station]; infinite where there is none.
        now = self.terms.at(self.slot)
        self.limits_kw = np.array([now.import_kwh, now.export_kwh]) / self.system.slot_hours
        self.device_looks = spare_looks(simulator.system.own_loads, COLOURS)
        self.rooms_kw = scenario.grid.rooms_kw(first, stop) if self.system.grid.rows else None  # [slot, row]

    def title(self) -> str:
        buy, sell = (
            " to ".join(dict.fromkeys(f"{price:.3f}" for price in (prices.min(), prices.max())))
            for prices in self.terms.at(self.slot)[:2]
        )
        return f"{self.begins:%a %Y-%m-%d %H:%M}   buy {buy}, sell {sell} {self.currency}/kWh"

    def prices(self) -> Columns:
        """Those that the title does not give in full."""
        now = self.terms.at(self.slot)
        prices = {"buy price": now.buy, "sell price": now.sell} if self.system.has_own_tariffs else {}
        if self.system.price_rule == AGREED:
            prices["agreed price"] = self.agreed.repeat(self.system.stations)
        return prices | ({"named price": self.last["named_price"]} if "named_price" in self.last else {})

    def peaks_kw(self) -> Floats:
        """[station, demand charge]: the peak so far, and infinite where the station does not pay that charge."""
        if self.seen.peak_kw is None:
            return np.empty((self.system.stations, 0))
        return np.where(self.system.charge_shares > 0, self.seen.peak_kw, np.inf)

    def done(self, key: str, size: int | None = None) -> Floats:
        return self.last.get(key, np.zeros(self.system.stations if size is None else size))

    def powers_kw(self) -> Columns:
        """PV that is used + peers + grid = demand that is served + vehicles + users' devices + battery."""
        system, episode, per_hour = self.system, self.episode, bool(self.last) / self.system.slot_hours
        served_kwh = episode.demand_kwh[self.slot] - self.done("shed_ratio") * episode.flexible_kwh[self.slot]
        powers = {
            "PV": episode.pv_kwh[self.slot] * per_hour - self.done("curtailed_kw"),
            "demand": served_kwh * per_hour - self.done("lost_load_kw"),
        }
        if system.chargers:
            powers["vehicles"] = system.station_sums(self.done("vehicle_kw", system.chargers))
        powers |= {label: self.done(f"{name}_kw") for name, (label, _) in self.device_looks.items()}
        netted = self.done("shared_kw")
        peers = system.network.imports(self.done("flow_kw", system.links)[None])[0] + netted
        return powers | {
            "battery": self.done("battery_kw"),
            "peers": peers,
            "grid": self.done("grid_kw") - netted,
        }

    def most_kw(self) -> float:
        """The most that a station can take or give in this episode, apart from what it passes on."""
        own, episode = self.system.params.T, self.episode
        gives = episode.pv_kwh.max(axis=0) + own[DISCHARGE_KWH] + own[CHARGERS] * own[GIVE_KWH]
        takes = episode.demand_kwh.max(axis=0) + own[CHARGE_KWH] + own[CHARGERS] * own[RATE_KWH]
        for i, device in each_device(self.system.devices):
            low_kwh, high_kwh = np.multiply(range_kw(device), self.system.slot_hours)
            gives[i], takes[i] = gives[i] - low_kwh, takes[i] + high_kwh
        takes = np.minimum(
            takes, gives + self.terms.import_kwh.max(axis=0) + self.system.network.capacity_kwh
        )
        return max(gives.max(), takes.max()) / self.system.slot_hours or 1.0

    def shared_limits(self) -> tuple[list[str], Floats]:
        """Each side of each limit: the load and room of its tightest row, and its most room in the episode, in kW."""
        grid, rooms_kw, labels, found = self.system.grid, self.rooms_kw, [], []
        assert rooms_kw is not None
        loads_kw = grid.weights @ self.done("grid_kw")
        for rows in side_rows(grid):
            row = rows[np.argmax(loads_kw[rows] - rooms_kw[self.slot, rows])]
            labels.append(f"{grid.names[grid.limit[row]]}, {SIDE_NAMES[grid.side[row]]}")
            least_kw = rooms_kw[:, rows].min(axis=1)
            found.append(
                [loads_kw[row], rooms_kw[self.slot, row], least_kw[least_kw < np.inf].max(initial=0)]
            )
        return labels, np.transpose(found) + 0.0

    def shows_connection(self) -> bool:
        """Whether it has limits, peaks, netting or curtailing."""
        groups, limits_kwh = self.system.groups(), [self.terms.import_kwh, self.terms.export_kwh]
        has_limits = bool(np.isfinite(limits_kwh).any())
        return has_limits or self.system.nets_meters or "peak" in groups or "curtailing station" in groups


def draw(simulator: Simulator, env: int, record: Floats | None, mode: str) -> Any:
    frame = Frame(simulator, env, record)
    return _as_text(frame) if mode == "ansi" else np.array(canvas_of(frame).buffer_rgba())[..., :3]


def _as_text(frame: Frame) -> str:
    system, seen = frame.system, frame.seen
    powers = {f"{name} kW": kw for name, kw in frame.powers_kw().items()}
    tables = [powers | {"stored kWh": seen.stored_kwh, "queue": seen.queue}]
    if system.chargers:
        tables.append(
            {
                "vehicles waiting": system.station_sums(np.sign(frame.need_kwh)).astype(int),
                "needed kWh": system.station_sums(frame.need_kwh),
                "beyond reach kWh": system.station_sums(frame.beyond_reach_kwh),
            }
        )
    if frame.shows_connection():
        grid = dict(zip(("import limit kW", "export limit kW"), frame.limits_kw, strict=True))
        grid |= {"curtailed kW": frame.done("curtailed_kw"), "lost kW": frame.done("lost_load_kw")}
        tables.append(grid | {f"peak {k + 1} kW": kw for k, kw in enumerate(frame.peaks_kw().T)})
    body = "\n\n".join(_table(system.names, columns) for columns in tables)
    if prices := frame.prices():
        body += "\n\n" + _table(system.names, prices, decimals=3)
    if system.grid.rows:
        labels, (load_kw, room_kw, _) = frame.shared_limits()
        shared = {"load kW": load_kw, "room kW": room_kw, "excess kW": np.maximum(load_kw - room_kw, 0)}
        body += "\n\n" + _table(labels, shared, "shared limit")
    when = (
        "Powers are those of this slot, and the rest is the state after it."
        if frame.last
        else "No slot has been played."
    )
    return f"{frame.title()}\n{body}\n{when}\n"


def _table(names: Sequence[str], columns: Columns, kind: str = "station", decimals: int = 1) -> str:
    def text(value: Any) -> str:
        return "-" if np.isinf(value) else f"{value:.{0 if isinstance(value, np.integer) else decimals}f}"

    width = max(len(kind), *map(len, names))
    lines = [name.ljust(width) for name in (kind, *names)]
    for heading, values in columns.items():
        for k, cell in enumerate([heading, *map(text, values)]):
            lines[k] += cell.rjust(max(12, len(heading) + 2))
    return "\n".join(lines)


def canvas_of(frame: Frame) -> Any:
    """Every axis is the same in all frames of an episode, whatever the actions."""
    from matplotlib.backends.backend_agg import FigureCanvasAgg
    from matplotlib.figure import Figure

    system, widths = frame.system, [2.2, 1, 1.5] if frame.system.chargers else [2.2, 1]
    inches = 12 if system.chargers else 8
    own, inches = inches, inches + LIMITS_INCHES * bool(system.grid.rows)
    figure = Figure(figsize=(inches, 4), dpi=80)
    figure.subplots_adjust(
        left=0.72 / inches, right=0.98 * (own / inches), top=0.76, bottom=0.13, wspace=0.28
    )
    canvas = FigureCanvasAgg(figure)
    figure.text(0.72 / inches, 0.94, frame.title(), size=12, family="monospace", parse_math=False)
    power, storage, *vehicles = figure.subplots(1, len(widths), width_ratios=widths)
    at, capacity_kwh = np.arange(system.stations), system.params[:, MAX_KWH]
    _draw_powers(power, frame)
    storage.bar(at, capacity_kwh, color="#DDDDDD")
    storage.bar(at, frame.seen.stored_kwh, color=COLOURS["battery"])
    storage.set(ylabel="Stored energy (kWh)", ylim=(0, 1.05 * capacity_kwh.max() or 1))
    if vehicles:
        _draw_vehicles(vehicles[0], frame)
    if system.grid.rows:
        _draw_limits(figure.add_axes((own / inches, 0.13, (LIMITS_INCHES - 0.24) / inches, 0.63)), frame)
    for axes in (power, storage):
        axes.set_xlim(-0.6, len(at) - 0.4)
        if len(at) <= MOST_NAMED:
            axes.set_xticks(at, system.names, parse_math=False)
        else:
            axes.set_xlabel("Station")
    if system.has_own_tariffs and len(at) <= MOST_PRICED:
        for i, buy in enumerate(frame.terms.buy[frame.slot]):
            power.text(
                i, -0.135, f"buy {buy:.3f}", ha="center", size=9, transform=power.get_xaxis_transform()
            )
    canvas.draw()
    return canvas


def _draw_powers(axes: Any, frame: Frame) -> None:
    """Two stacks of one height for each station: what supplies it on the left, and what takes from it on the right."""
    at, powers, top_kw = np.arange(frame.system.stations), frame.powers_kw(), frame.most_kw()
    colours = COLOURS | dict(frame.device_looks.values())
    for side, offset in ((1, -0.2), (-1, 0.2)):
        so_far = np.zeros(len(at))
        # The grid starts at zero, as its limits do.
        for name in sorted(powers, key=lambda name: name != "grid"):
            kw = np.maximum(side * powers[name] * (1 if name in SUPPLIES else -1), 0)
            axes.bar(at + offset, kw, 0.36, so_far, color=colours[name], label=name if side > 0 else None)
            so_far = so_far + kw
    for i in np.flatnonzero(so_far > top_kw)[:MOST_NAMED]:
        axes.text(i, 0.97 * top_kw, f"↑ {so_far[i]:,.0f}", ha="center", va="top", backgroundcolor="white")
    marks = (
        ("limit", frame.limits_kw.T, [-0.2, 0.2], WARNING_COLOUR, "solid"),
        ("peak so far", frame.peaks_kw(), -0.2, "black", "dotted"),
    )
    for label, kw, offsets, colour, style in marks:
        if len(middles := (at[:, None] + offsets + np.zeros(kw.shape))[np.isfinite(kw)]):
            axes.hlines(kw[np.isfinite(kw)], middles - 0.2, middles + 0.2, colour, style, label=label)
    axes.set(ylabel="Power in | out (kW)", ylim=(0, top_kw))
    columns = 4 if frame.system.chargers or frame.shows_connection() else 5
    columns += len(frame.device_looks)  # a further row would run into the title
    legend = axes.legend(
        ncols=columns, loc="lower left", bbox_to_anchor=(0, 1), frameon=False, columnspacing=0.8
    )
    for label in legend.get_texts():
        label.set_parse_math(False)  # a $ in the name of a device is a dollar sign


def _draw_limits(axes: Any, frame: Frame) -> None:
    """A bar for each side of each limit, or for the fullest few. Its scale is its most room in the episode."""
    labels, (load_kw, room_kw, most_kw) = frame.shared_limits()
    shown = np.sort(np.argsort(room_kw - load_kw, kind="stable")[:MOST_LIMITS])
    for y, k in enumerate(shown):
        per_kw, applies = 1 / (most_kw[k] or frame.most_kw()), room_kw[k] < np.inf
        axes.barh(y, max(load_kw[k], 0) * per_kw, 0.3, color=WARNING_COLOUR)
        axes.barh(y, np.clip(load_kw[k], 0, room_kw[k]) * per_kw, 0.3, color=COLOURS["grid"])
        if applies:
            axes.vlines(room_kw[k] * per_kw, y - 0.22, y + 0.22, "black", clip_on=False)
        name, side = labels[k].rsplit(", ", 1)
        name = name if len(name + side) <= MOST_LETTERS else name[: MOST_LETTERS - len(side) - 1] + "…"
        load = f"{round(load_kw[k]):,}" + (f" of {room_kw[k]:,.0f} kW" if applies else " kW, no limit")
        axes.text(0.03, y - 0.25, f"{name}, {side}", size=9, parse_math=False)
        axes.text(1.97, y - 0.25, load, size=9, ha="right")
    axes.set(xlim=(0, 2), ylim=(max(len(shown), 3) - 0.6, -0.7), xticks=[], yticks=[])
    of_all = f", the fullest {len(shown)} of {len(labels)}" * (len(shown) < len(labels))
    axes.set_xlabel(f"Load against room{of_all}")
    axes.set_title("Shared limits", size=10)


def _draw_vehicles(axes: Any, frame: Frame) -> None:
    """A dot for each vehicle that needs energy. Its height below the diagonal is its laxity."""
    hours, waiting, late = frame.system.slot_hours, frame.need_kwh > 0, frame.beyond_reach_kwh > 0
    longest_stay_slots = int((frame.stays.stop - frame.stays.first).max(initial=1))
    most_h = 1.05 * hours * longest_stay_slots  # only what a driver stated can lie beyond
    left_h, needed_h = np.minimum(
        hours * np.array([frame.slots_left, frame.need_kwh / frame.rates_kwh]), most_h
    )
    for label, chosen, colour in (
        ("in time", waiting & ~late, COLOURS["vehicles"]),
        ("late", late, WARNING_COLOUR),
    ):
        axes.scatter(left_h[chosen], needed_h[chosen], 18, colour, label=label, clip_on=False)
    axes.plot([0, most_h], [0, most_h], color="#999999", linewidth=0.8)
    axes.text(0.04, 0.96, f"{waiting.sum()} waiting", va="top", transform=axes.transAxes)
    axes.set(
        xlim=(0, most_h),
        ylim=(0, most_h),
        xlabel="Hours until it leaves",
        ylabel="Hours needed at full power",
    )
    axes.legend(title="Vehicles", ncols=2, loc="lower left", bbox_to_anchor=(0, 1), frameon=False)
