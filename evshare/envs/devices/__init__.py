"""What a station is made of. Each file holds a device's parameters, fields and part of the step.

A device offers `values(scenario)`, its columns of `System.params`; and `groups(system, by_station)`, the
groups of its fields that the system has. Its compiled functions work on the environments in `live`.
The scale of an observed field is a named function, as a lambda would not pickle.
"""

from importlib import import_module

# Their entries follow each other in this order. A new device goes last.
_NAMES = (
    "battery",
    "demand",
    "links",
    "vehicles",
    "connection",
    "billing",
    "drivers",
    "vehicle_to_grid",
    "community",
)
DEVICES = [import_module(f"{__name__}.{name}") for name in _NAMES]
