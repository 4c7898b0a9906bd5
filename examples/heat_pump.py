"""A device of your own: a heat pump with a tank, which the planners run when power is cheap.

The data is synthetic.
"""

from dataclasses import replace

import numpy as np

import evshare
from evshare.devices import Cost, Device, Input, Record, Setpoint, State


class HeatPump(Device):
    """tank' = (1 − loss × hours) × tank + (cop × pump − heat + cold) × hours

    The pump takes electricity, and the rest is heat. Heat that the tank cannot give is `cold_kw`, and has a price.
    """

    rated_kw: float
    size_kwh: float
    start_kwh: float = 0.0
    loss_per_hour: float = 0.005
    cold_price: float = 2.0  # per kWh

    heat_kw = Input(scale="rated_kw")  # what the building needs
    cop = Input(default=3.0)  # kWh of heat from a kWh of electricity
    pump_kw = Setpoint(high="rated_kw")
    tank_kwh = State(high="size_kwh", initial="start_kwh")
    cold_kw = Record()
    cold = Cost()

    def tank_after(self, now, pump_kw, cold_kw=0.0):
        kept_kwh = (1 - self.loss_per_hour * now.hours) * now.tank_kwh
        return kept_kwh + (now.cop * pump_kw - now.heat_kw + cold_kw) * now.hours

    def kw_to_reach(self, now, tank_kwh):
        return np.maximum(tank_kwh - self.tank_after(now, 0.0), 0) / (now.cop * now.hours)

    def outcome(self, now, cold_kw):
        return {
            "tank_kwh": self.tank_after(now, now.pump_kw, cold_kw),
            "cold_kw": cold_kw,
            "cold": self.cold_price * cold_kw * now.hours,
        }

    def limits(self, now):
        return 0.0, self.kw_to_reach(now, self.size_kwh)

    def default(self, now):
        """A thermostat that keeps the tank half full."""
        return self.kw_to_reach(now, self.size_kwh / 2)

    def step(self, now):
        return self.outcome(now, np.maximum(-self.tank_after(now, now.pump_kw), 0) / now.hours)

    def plan(self, now, program):
        """The maximum in `step` becomes a variable, which its price keeps as low as it can be."""
        return self.outcome(now, program.variable(0, now.heat_kw))


def with_heat_pump(scenario):
    """The scenario, with an office to heat by day at its first station."""
    hour = scenario.week_seconds(0, scenario.slots) / 3600 % 24
    day = np.arange(scenario.slots) // round(scenario.slots_per_day)
    weather = np.random.default_rng(0).uniform(0.7, 1.3, day[-1] + 1)[day]
    pump = HeatPump(
        rated_kw=25,
        size_kwh=300,
        start_kwh=150,
        heat_kw=weather * np.where((hour >= 6) & (hour < 20), 40, 10),
        cop=3 - 0.5 * np.cos(2 * np.pi * (hour - 3) / 24),
    )
    first, *others = scenario.stations
    return replace(scenario, stations=[replace(first, devices=[pump]), *others])


if __name__ == "__main__":
    scenario = with_heat_pump(replace(evshare.load_scenario("workplace"), episode_days=2))
    result = evshare.compare(scenario, ["uncontrolled", "greedy", "adaptive", "offline"], episodes=[7])
    print(result)
    print(result.trajectory("adaptive").to_frame()[["pump_kw", "tank_kwh"]].describe().round(1))
