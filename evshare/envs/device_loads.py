"""The loads of users' own devices, and how figures show what they have no look for."""

from collections.abc import Collection, Iterable, Mapping
from itertools import cycle
from typing import Any

from evshare.arrays import Floats

_BUILT_IN = ("battery", "flow", "grid", "vehicle", "curtailed", "lost_load", "shared")
_SPARE_COLOURS = (
    "#999933",
    "#EE8866",
    "#225555",
    "#77AADD",
    "#663333",
    "#BBCC33",
)  # nothing built in has one


def device_loads_kw(arrays: Mapping[str, Any]) -> dict[str, Floats]:
    """By name, each further `<name>_kw` of an `info` or a trajectory: what a device takes at each station."""
    powers = {key.removesuffix("_kw"): kw for key, kw in arrays.items() if key.endswith("_kw")}
    return {
        name: kw for name, kw in powers.items() if name not in _BUILT_IN and not name.startswith("requested_")
    }


def spare_looks(names: Iterable[str], taken: Collection[str]) -> dict[str, tuple[str, str]]:
    """A label and a colour for each name. No label is one of those `taken`, nor that of another name."""
    looks, labels = {}, set(taken)
    for name, colour in zip(names, cycle(_SPARE_COLOURS)):
        label = name.replace("_", " ")
        while label in labels:
            label += " (device)"
        labels.add(label)
        looks[name] = label, colour
    return looks
