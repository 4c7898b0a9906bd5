"""What a device of your own is written with."""

from evshare.data.model.device import Device
from evshare.data.model.quantity import Cost, Input, Record, Setpoint, State

__all__ = ["Cost", "Device", "Input", "Record", "Setpoint", "State"]
