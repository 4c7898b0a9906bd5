"""What a station is made of. Each file holds a device's parameters, quantities and part of the step.

A device may offer `values(scenario)`, its columns of `System.params` by number; and `groups(system, by_station)`, the
groups of its quantities that the system has. Its compiled functions work on the environments in `live`.

Its declarations give amounts as named functions, since a lambda would not pickle. A setpoint's `high` and `low` take
the system and `by_station`, and return kWh per slot for each member. A state's `scale` takes the system.
"""

from importlib import import_module

# Their entries follow each other in this order. A new device goes last.
_NAMES = (
    "battery",
    "demand",
    "links",
    "vehicles",
    "own",
    "connection",
    "billing",
    "drivers",
    "vehicle_to_grid",
    "trade_prices",
    "community",
    "shared_grid",
)
DEVICES = [import_module(f"{__name__}.{name}") for name in _NAMES]
