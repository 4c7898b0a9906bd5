"""Words that qualify the saving of a policy which gives vehicles less than `uncontrolled` does."""

from evshare.data import Scenario
from evshare.data.model.full_service import full_service_cost
from evshare.evaluate.scoring.tables import BASELINE, Tables
from evshare.evaluate.scoring.text import money, percent


def advice(scenario: Scenario) -> str:
    """How to demand full service."""
    enough = full_service_cost(scenario)
    if all(cost >= enough for cost, has in zip(scenario.unmet_costs, scenario.chargers, strict=True) if has):
        return "At this unmet_cost, leaving a vehicle short does not pay. For full service, choose another policy."
    return (
        f"Energy that vehicles lack is priced at unmet_cost. To demand full service, raise that to {enough:.15g} "
        f"{scenario.currency} per kWh, in the scenario or with --unmet-cost {enough:.15g}."
    ) + " Vehicles then come before the shared limits." * bool(scenario.grid.rows.rows)


def less_energy(delivered_kwh: float, uncontrolled_kwh: float, requested_kwh: float) -> str:
    shares = delivered_kwh / requested_kwh, uncontrolled_kwh / requested_kwh
    own, theirs = (percent(share, 1 if shares[1] - shares[0] > 0.002 else 2) for share in shares)
    return f"vehicles get {own} of the energy that they ask for, against {theirs} under uncontrolled"


def caveat(result: Tables, policy: str, joined_by: str = "but") -> str:
    """The end of any sentence that gives the policy's saving; empty if it delivers as much as `uncontrolled`."""
    if not (short_kwh := result.short_kwh(policy)):
        return ""
    delivered_kwh, requested_kwh = (result.total(policy, key) for key in ("delivered_kwh", "requested_kwh"))
    return f", {joined_by} {less_energy(delivered_kwh, delivered_kwh + short_kwh, requested_kwh)}"


def against(cost: float, theirs: float, other: str) -> str:
    if money(cost) == money(theirs):
        return f"the same as {other}"
    share = f" ({percent(abs((cost - theirs) / theirs))})" if round(theirs, 2) else ""
    return f"{money(abs(cost - theirs))}{share} {'less' if cost < theirs else 'more'} than {other}"


def shortfalls(result: Tables) -> list[str]:
    """A sentence for each policy that delivers less, with its saving; and then the advice."""
    lines = []
    for policy in filter(result.short_kwh, result.policies):
        cost, other, theirs = result.total(policy, "adjusted_cost"), "uncontrolled", result.uncontrolled_cost
        if BASELINE in result.policies and policy != BASELINE:
            other, theirs = BASELINE, result.total(BASELINE, "adjusted_cost")
        assert theirs is not None
        ending = caveat(result, policy, "but" if cost <= theirs else "and")
        lines.append(f"{policy} costs {against(cost, theirs, other)}{ending}.")
    return [*lines, advice(result.scenario)] if lines else []
