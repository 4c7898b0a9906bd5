"""What `info["cost"]` counts: the signal that constrained learners keep under a budget."""

from typing import NamedTuple

from evshare.errors import EvshareError, check_choice


class CostSignal(NamedTuple):
    record: str  # of each station
    needs: str  # what a scenario must have for it


SHEDDING, EXCESS = "shedding", "excess"
SIGNALS = {
    SHEDDING: CostSignal("shed_ratio", "stations"),
    "unmet": CostSignal("unmet_kwh", "vehicles"),
    EXCESS: CostSignal("excess_kwh", "shared limit or feeder"),
}


def record_of(name: str, recorded: dict[str, slice], scenario: str) -> str:
    """The key of the signal's record. One that the scenario lacks would be 0 for ever, and is refused."""
    check_choice("cost_signal", name, SIGNALS)
    if SIGNALS[name].record not in recorded:
        others = " or ".join(repr(key) for key, each in SIGNALS.items() if each.record in recorded)
        raise EvshareError(
            f"cost_signal={name!r} has nothing to count, as {scenario} has no {SIGNALS[name].needs}. Use {others}."
        )
    return SIGNALS[name].record
