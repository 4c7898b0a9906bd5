"""Observations and actions in physical units. Fields for devices that a scenario lacks are None."""

from collections.abc import Collection
from typing import Any, NamedTuple

from evshare.arrays import Floats
from evshare.data.model.quantity import Setpoint, State
from evshare.envs.fields import BUDGET, DEMAND, FLEXIBLE, PV, QUEUE, STORED, known_fields, per_slot
from evshare.tuples import Extended

# Releases took these fields by position too, in this order. Any that a device has declared since go by name.
_SEEN = "need_kwh slots_left drawable_kw needed_kwh peak_kw peak_counts {} max_kw lendable_kwh lendable_kw window_kwh"


class _Seen(Extended):
    """Has a field for each observed state, for the shared grid's rooms, and for an agreed price."""

    @classmethod
    def _declared(cls) -> Collection[str]:
        return [
            *(field.name for field in known_fields(State) if field.is_observed),
            "room_kw",
            "agreed_price",
        ]


class _Observation(NamedTuple):
    buy_price: Any
    sell_price: Any
    hour_of_week: float  # local hours since Monday 00:00
    slot: int  # within the episode
    pv_kw: Floats
    demand_kw: Floats
    flexible_kw: Floats
    stored_kwh: Floats
    queue: Floats
    shed_budget: Floats  # β × episode slots, less the shedding ratios so far


class Observation(_Seen, _Observation, by_position=_SEEN.format("forecast")):
    """An observation in physical units, from `codec.decode_observation`.

    It has the fields of a `Reading`, with these differences. The prices are `buy_price` and `sell_price`. The powers
    `pv_kw`, `demand_kw` and `flexible_kw` stand for the energies. `hour_of_week` counts local hours since Monday 00:00.
    With `forecast_hours`, `forecast` is [series, hour ahead], in the order of `codec.forecast_series`.
    """


def _column(number: int) -> Any:
    return property(lambda reading: reading.stations[:, number])


class _Reading(NamedTuple):
    slot: int
    buy: Any  # a float; or [station], where their tariffs differ
    sell: Any
    stations: Floats  # [station, PV ... BUDGET]; energies in kWh per slot


class Reading(_Seen, _Reading, by_position=_SEEN.format("")):
    """What a controller sees at the start of a slot. Energies are kWh in that slot, and prices are per kWh.

    | Field | Shape | Meaning |
    |---|---|---|
    | `slot` | | how many slots of the episode have been played |
    | `buy`, `sell` | none, or [station] | the grid's prices; one for each station where their tariffs differ |
    | `pv_kwh`, `demand_kwh` | [station] | PV, and the demand apart from vehicles |
    | `flexible_kwh` | [station] | the part of the demand that may be shed |
    | `stored_kwh` | [station] | the energy in the battery |
    | `queue` | [station] | the paper's shedding queue H |
    | `shed_budget` | [station] | `shed_limit` × the episode's slots, less the shedding ratios so far |
    | `stations` | [station, 6] | the six arrays above, as columns |

    The other fields are `None` unless the scenario has what the last column names.

    | Field | Shape | Meaning | With |
    |---|---|---|---|
    | `need_kwh` | [charger] | what its vehicle still needs; 0 where it is free | vehicles |
    | `slots_left` | [charger] | until its vehicle leaves, counting this slot | vehicles |
    | `max_kw` | [charger] | its vehicle's own rate; 0 where it is free | vehicles' own rates |
    | `lendable_kwh` | [charger] | what its vehicle can still give | vehicle-to-grid |
    | `peak_kw` | [station, demand charge] | the highest import so far | demand charges |
    | `peak_counts` | [demand charge] | 1 if this slot counts towards that peak | demand charges |
    | `window_kwh` | [station, demand charge] | imported so far in the open window | demand windows |
    | `room_kw` | [row] | of each row of `system.grid`; infinite while its limit does not apply | a shared grid |
    | `agreed_price` | | of a shared kWh | an agreed price that is a series |
    | `drawable_kw` | [station, 5] | what each class of laxity can draw | `charging="station"` |
    | `needed_kwh` | [station, 5] | what each class of laxity still needs | `charging="station"` |
    | `lendable_kw` | [station] | what its vehicles can give now | that, and vehicle-to-grid |

    A device of your own adds its inputs and states, as [station], with 0 at stations that have none.

    Stations are in the order of `system.names`. Chargers are numbered station by station, and
    `system.charger_stations` gives the station of each.
    """

    pv_kwh, demand_kwh, flexible_kwh = map(_column, (PV, DEMAND, FLEXIBLE))
    stored_kwh, queue, shed_budget = map(_column, (STORED, QUEUE, BUDGET))


class _Action(NamedTuple):
    battery_kw: Floats  # per station; positive charges
    shed_ratio: Floats  # per station
    flow_kw: Floats  # per link; positive when its first station buys. Empty unless sharing is "links".


class Action(Extended, _Action, by_position="vehicle_kw curtail_ratio"):
    """An action in physical units. It has the fields of a `Decision`, with powers in kW for the energies."""

    @classmethod
    def _declared(cls) -> Collection[str]:
        return [field.name for field in known_fields(Setpoint)]


class _Decision(NamedTuple):
    battery_kwh: Any = 0.0
    shed_ratio: Any = 0.0
    flow_kwh: Any = 0.0


class Decision(Extended, _Decision, by_position="vehicle_kwh curtail_ratio"):
    """What a controller asks for in a slot. Energies are kWh in that slot.

    Give the fields by name, or by position in this order. Each is an array, or one number for all its members. One
    that is left out does nothing, so by default no vehicle is charged.

    | Field | Shape | Meaning |
    |---|---|---|
    | `battery_kwh` | [station] | positive charges the battery, and negative discharges it |
    | `shed_ratio` | [station] | the share of the flexible demand to shed, from 0 to 1 |
    | `flow_kwh` | [link] | positive when the link's first station buys from its second |
    | `vehicle_kwh` | [charger] | positive charges its vehicle; negative discharges it, with vehicle-to-grid |
    | `curtail_ratio` | [station] | the share of the PV to throw away, where the station may |

    In an auction, `price_position`, as [station], names a price: from −1 for the station's sell price, to 1 for its
    buy price less the fee. Left out, each station names its true price.

    A device of your own adds its setpoint, as [station]: `pump_kwh` for `pump_kw`.

    Links are in the order of `system.link_names`, which is that of `scenario.links`. `flow_kwh` is ignored unless
    `sharing="links"`, and so are the fields of devices that the scenario lacks. The environment cuts what cannot be
    done to what can, and the grid takes the balance.
    """

    @classmethod
    def _declared(cls) -> Collection[str]:
        return [per_slot(field.name) for field in known_fields(Setpoint)]
