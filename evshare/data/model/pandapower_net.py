"""Reads a radial network from the tables of a pandapower net, with the element models of its `runpp`.

Impedances z are per unit of 1 MVA, and admittances y likewise, so y* is the MVA drawn at 1 per unit.
"""

import math
from collections import defaultdict
from collections.abc import Iterator, Mapping
from statistics import mode
from typing import Any, NamedTuple

from evshare.data.model import limits
from evshare.data.model.checked import is_empty
from evshare.data.model.lines import Lines
from evshare.data.model.tree import Ends, walk
from evshare.errors import EvshareError, check_choice, note, some

RATED = {"none": (), "transformers": ("trafo",), "all": ("trafo", "line")}
LOAD_SIGNS = {"load": 1, "storage": 1, "sgen": -1}
READ = ("bus", "ext_grid", "line", "trafo", "switch", "shunt", *LOAD_SIGNS)
SWITCH_DIRECTION = complex(2, 1) / math.sqrt(5)  # pandapower gives a switch's z_ohm an R/X of 2

Row = dict[str, Any]


class Branch(NamedTuple):
    """From its first end: an ideal transformer of `ratio`, and then a π of `y_first`, `z` and `y_second`."""

    kind: str
    index_: int
    ends: Ends
    z: complex
    y_first: complex = 0
    y_second: complex = 0
    ratio: float = 1.0
    rating_kw: float = math.inf

    def starting_at(self, bus: str) -> "Branch":
        if bus == self.ends[0]:
            return self
        n2 = self.ratio**2
        return self._replace(
            ends=(bus, self.ends[0]),
            z=self.z / n2,
            y_first=self.y_second * n2,
            y_second=self.y_first * n2,
            ratio=1 / self.ratio,
        )


def read_net(net: Any, ext_grid: int | None, rated: str) -> dict[str, Any]:
    """The `lines`, `kv` and `root_pu` of a `Feeder`."""
    check_choice("rated", rated, RATED)
    if not isinstance(net, Mapping) or not hasattr(net.get("bus"), "columns"):
        raise EvshareError(f"it must be a pandapower net, not {net!r:.60}.")
    kv = {str(index): row["vn_kv"] for index, row in _rows(net, "bus")}
    sources = {index: row for index, row in _rows(net, "ext_grid") if str(row["bus"]) in kv}
    if (chosen := next(iter(sources)) if ext_grid is None and len(sources) == 1 else ext_grid) not in sources:
        raise EvshareError(
            f"a feeder has one source, and the ext_grids in service are: {some(list(map(str, sources))) or 'none'}. "
            + ("Choose one with ext_grid=." if sources else "Add one.")
        )
    root = str(sources[chosen]["bus"])
    branches, shunts = _branches(net, kv)

    def place(k: int) -> str:
        return "{} {} (bus {} to {})".format(*branches[k][:2], *branches[k].ends)

    steps = walk([branch.ends for branch in branches], root, place)
    limits.check_buses(len(steps))
    tree = [branches[k].starting_at(near) for k, (near, _) in steps.items()]
    fed = {branch.ends[1] for branch in tree}
    for index in (index for index, row in sources.items() if str(row["bus"]) in fed):
        raise EvshareError(
            f"ext_grid {index} feeds the same network as ext_grid {chosen}. Take one out of service."
        )

    loads: dict[str, complex] = defaultdict(complex)
    for kind, sign in LOAD_SIGNS.items():
        for _, row in _rows(net, kind):
            loads[str(row["bus"])] += sign * complex(row["p_mw"], row["q_mvar"]) * row.get("scaling", 1)
    for _, row in _rows(net, "shunt"):
        if (bus := str(row["bus"])) in fed:
            steps_on = row.get("step", 1) * (kv[bus] / row.get("vn_kv", kv[bus])) ** 2
            shunts[bus] += complex(row["p_mw"], -row["q_mvar"]) * steps_on
    for branch in tree:
        shunts[branch.ends[0]] += branch.y_first * branch.ratio**2
        shunts[branch.ends[1]] += branch.y_second

    left_out = list(_left_out(net, root, fed, [bus for bus in kv if bus != root and bus not in fed]))
    for text in left_out:
        note(f"feeder lines: {text}")
    base_kv, far = mode(kv[branch.ends[1]] for branch in tree), [branch.ends[1] for branch in tree]
    lines = Lines(
        [branch.ends[0] for branch in tree],
        far,
        *_parts([branch.z * base_kv**2 for branch in tree]),
        *_parts([1e3 * loads[bus] for bus in far]),
        _parts([branch.rating_kw if branch.kind in RATED[rated] else math.inf for branch in tree])[0],
        [*left_out, *_assumed(net, fed, tree, rated)],
        *_parts([1e3 * shunts[bus].conjugate() for bus in far]),
        _parts([branch.ratio for branch in tree])[0],
    )
    return {"lines": lines, "kv": base_kv, "root_pu": sources[chosen]["vm_pu"]}


def _parts(values: list[Any]) -> tuple[Any, Any]:
    return [each.real for each in values], [each.imag for each in values]


def _rows(net: Any, kind: str) -> Iterator[tuple[int, Row]]:
    """Those in service, without their empty cells."""
    for index, row in net[kind].to_dict("index").items() if kind in net else ():
        if row.get("in_service", True):
            yield index, _Cells(f"{kind} {index}", row)


class _Cells(dict[str, Any]):
    def __init__(self, place: str, row: Row) -> None:
        super().__init__({key: cell for key, cell in row.items() if not is_empty(cell)})
        self.place = place

    def __missing__(self, key: str) -> Any:
        raise EvshareError(f"{self.place} has no {key}. Set it.")


def _branches(net: Any, kv: dict[str, float]) -> tuple[list[Branch], dict[str, complex]]:
    """Those that are closed at both ends; and by bus, the admittance of those that hang from it by one."""
    found, opened = [], set()
    shunts: dict[str, complex] = defaultdict(complex)
    for index, row in _rows(net, "switch"):
        bus, other = str(row["bus"]), str(row["element"])
        if not row["closed"]:
            opened.add((row["et"], row["element"], bus))
        elif row["et"] == "b" and bus in kv and other in kv:
            found.append(
                Branch("switch", index, (bus, other), SWITCH_DIRECTION * row.get("z_ohm", 0) / kv[bus] ** 2)
            )
    for kind, keys in (("line", ("from_bus", "to_bus")), ("trafo", ("hv_bus", "lv_bus"))):
        for index, row in _rows(net, kind):
            ends = str(row[keys[0]]), str(row[keys[1]])
            live = [bus for bus in ends if bus in kv and (kind[0], index, bus) not in opened]
            if not live or (kind == "trafo" and not kv.keys() >= set(ends)):
                continue
            if kind == "line":
                branch = _line(index, ends, row, kv[live[0]], net.get("f_hz", 50))
            else:
                branch = _transformer(index, ends, row, kv[ends[0]], kv[ends[1]])
            if len(live) == 2:
                found.append(branch)
            else:
                _, _, _, z, y_near, y_far, ratio, _ = branch.starting_at(live[0])
                shunts[live[0]] += (y_near + y_far / (1 + z * y_far)) * ratio**2
    return found, shunts


def _line(index: int, ends: Ends, row: Row, kv: float, hz: float) -> Branch:
    km, parallel = row["length_km"], row.get("parallel", 1)
    z = complex(row["r_ohm_per_km"], row["x_ohm_per_km"]) * km / parallel / kv**2
    siemens = complex(1e-6 * row.get("g_us_per_km", 0), 2e-9 * math.pi * hz * row.get("c_nf_per_km", 0))
    y = siemens * km * parallel * kv**2
    kva = 1e3 * math.sqrt(3) * kv * row.get("max_i_ka", math.inf) * row.get("df", 1) * parallel
    return Branch("line", index, ends, z, y / 2, y / 2, 1.0, kva if kva <= limits.POWER_KW else math.inf)


def _transformer(index: int, ends: Ends, row: Row, hv_kv: float, lv_kv: float) -> Branch:
    """A T, with the magnetising branch in its middle, as its π. A phase shift moves no voltage in a radial network."""
    windings = {"hv": row["vn_hv_kv"] / hv_kv, "lv": row["vn_lv_kv"] / lv_kv}
    for tap in ("tap", "tap2"):
        # Before version 3, pandapower had tap_phase_shifter in place of tap_changer_type.
        is_ratio = row.get(f"{tap}_changer_type") in ("Ratio", "Symmetrical")
        if (is_ratio or row.get(f"{tap}_phase_shifter") is False) and row.get(f"{tap}_side") in windings:
            steps = row.get(f"{tap}_pos", math.nan) - row.get(f"{tap}_neutral", math.nan)
            if not math.isnan(change := steps * row.get(f"{tap}_step_percent", 0) / 100):
                angle = math.radians(row.get(f"{tap}_step_degree", 0))
                windings[row[f"{tap}_side"]] *= math.hypot(
                    1 + change * math.cos(angle), change * math.sin(angle)
                )
    mva, parallel, n2 = row["sn_mva"], row.get("parallel", 1), windings["lv"] ** 2
    vk, vkr, iron_mw = row["vk_percent"] / 100, row["vkr_percent"] / 100, row.get("pfe_kw", 0) / 1e3
    if vkr > vk or mva * parallel <= 0:
        raise EvshareError(
            f"trafo {index} needs an sn_mva above 0, and a vkr_percent of at most its vk_percent."
        )
    z = complex(vkr, math.sqrt(vk**2 - vkr**2)) * n2 / mva / parallel
    magnetising_mvar = math.sqrt(max((row.get("i0_percent", 0) / 100 * mva) ** 2 - iron_mw**2, 0))
    y = complex(iron_mw, -magnetising_mvar) * parallel / n2
    z_hv = complex(
        z.real * row.get("leakage_resistance_ratio_hv", 0.5),
        z.imag * row.get("leakage_reactance_ratio_hv", 0.5),
    )
    z_pi = z + z_hv * (z - z_hv) * y
    y_hv, y_lv = (y * part / z_pi if z_pi else y / 2 for part in (z - z_hv, z_hv))
    kva = 1e3 * mva * parallel * row.get("df", 1)
    return Branch("trafo", index, ends, z_pi, y_hv, y_lv, windings["lv"] / windings["hv"], kva)


def _left_out(net: Any, root: str, fed: set[str], cut_off: list[str]) -> Iterator[str]:
    def named(kind: str, test: Any) -> list[str]:
        return [f"{kind} {index}" for index, row in _rows(net, kind) if test(row)]

    def varies(row: Row) -> bool:
        return str(row["bus"]) in fed and any(cell for key, cell in row.items() if key.startswith("const_"))

    unread = [
        kind
        for kind, table in net.items()
        if kind not in READ
        and not kind.startswith(("_", "res_"))
        and "in_service" in getattr(table, "columns", ())
    ]
    omissions = {
        "elements that a feeder does not model": [each for kind in unread for each in named(kind, bool)],
        f"buses with no path to bus {root}, and all that is on them": cut_off,
        "loads at the root, which move no voltage": [
            each
            for kind in (*LOAD_SIGNS, "shunt")
            for each in named(kind, lambda row: str(row["bus"]) == root)
        ],
        "how loads vary with voltage, so that these draw constant power": named("load", varies),
        "tables of taps and steps, so that these follow their own columns": [
            *named(
                "trafo", lambda row: row.get("tap_dependency_table") or row.get("tap_dependent_impedance")
            ),
            *named("shunt", lambda row: row.get("step_dependency_table")),
        ],
    }
    yield from (f"Left out of the net: {what}: {some(found)}." for what, found in omissions.items() if found)


def _assumed(net: Any, fed: set[str], tree: list[Branch], rated: str) -> Iterator[str]:
    """What follows from the options, and so is no surprise."""
    kinds = {branch.kind for branch in tree if branch.rating_kw < math.inf}
    if kinds & set(RATED[rated]):
        yield "Ratings in kVA are taken as kW, so reactive power does not count against them."
    if unrated := sorted(kinds - set(RATED[rated])):
        yield f'The rating of each {" and ".join(unrated)} is left out. rated="all" makes each a limit.'
    if any(str(row["bus"]) in fed for kind in ("sgen", "storage") for _, row in _rows(net, kind)):
        yield "Static generators and storage count among the loads, so load_share scales them too."
