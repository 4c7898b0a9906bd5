"""What a comparison found, in a few sentences and one short table."""

from evshare.evaluate.scoring.quantities import mean_count, money, per_unit, percent
from evshare.evaluate.scoring.service import advice, against, caveat
from evshare.evaluate.scoring.tables import Tables
from evshare.evaluate.scoring.text import (
    Rows,
    counted,
    delivered,
    extra_over_alone,
    leading_scores,
    score_table,
    some_kwh,
    without_blanks,
)


def ranked(result: Tables) -> list[str]:
    """Cheapest first; one that breaks a constraint comes after all that keep them."""
    return sorted(
        result.policies, key=lambda p: (not result.keeps_constraints(p), result.total(p, "adjusted_cost"))
    )


def winner(result: Tables) -> str | None:
    """The cheapest that keeps its constraints: without seeing the future, if any does."""
    keeping = [policy for policy in ranked(result) if result.keeps_constraints(policy)]
    return min(keeping, key=lambda policy: result.scores(policy)["sees_future"], default=None)


def featured(result: Tables) -> str:
    """The policy to show where there is room for one: the winner, or else the baseline."""
    return winner(result) or result.baseline


def _against(result: Tables, policy: str, other: str) -> str:
    return against(result.total(policy, "adjusted_cost"), result.total(other, "adjusted_cost"), other)


def headline(result: Tables) -> str:
    best = winner(result)
    if best is None:
        return "No policy kept all its constraints, so none can be called the cheapest."
    scores, summary = result.scores(best), result.summary
    is_online = not scores["sees_future"]
    rivals = [p for p in ranked(result) if p != best and result.keeps_constraints(p)]
    rivals = [p for p in rivals if result.scores(p)["sees_future"] != is_online]
    conditions = ["keep their constraints"] * (not all(map(result.keeps_constraints, result.policies)))
    conditions += ["do not see the future"] * int(is_online and summary["sees_future"].any())
    among = f" of the policies that {' and '.join(conditions)}" if conditions else ""
    rank = f" is the cheapest{among}. It" if len(result.policies) > 1 else ""
    facts = [
        _against(result, best, other)
        for other in dict.fromkeys([*rivals[:1], result.baseline])
        if other != best
    ]
    words = f"{best}{rank} costs {money(scores['adjusted_cost'])} {result.scenario.currency}"
    if result.system.grid.rows:  # any saving is then mostly the price of another's excess
        words += "" if scores["gap"] is None else f", which is {percent(scores['gap'])} above the optimum"
        words += f"{caveat(result, best)}. {on_the_grid(result, best, 'It', result.uncontrolled_excess_kwh)}"
        return words + f" It costs {', and '.join(facts)}." * bool(facts)
    words += f": {', and '.join(facts)}" * bool(facts) + f"{caveat(result, best)}."
    if scores["gap"] is not None:
        words += f" It is {percent(scores['gap'])} above the optimum."
    if scores["captured"] is not None and best != "uncontrolled":
        words += f" It captures {percent(scores['captured'])} of what control can save."
    return words


def on_the_grid(result: Tables, policy: str, subject: str, theirs: float | None = None) -> str:
    """Its excess, beside any that `uncontrolled` has; and its lowest voltage."""
    kwh = result.excess_kwh(policy)
    words = (
        f"{subject} exceeds the shared limits by {some_kwh(kwh)}"
        if kwh
        else f"{subject} keeps the shared limits"
    )
    if theirs and policy != result.uncontrolled_label:
        words += f", where uncontrolled exceeds them by {some_kwh(theirs)}"
    if feeder := result.scenario.feeder:
        lowest = per_unit(result.scores(policy)["min_voltage_pu"])
        words += f". Its lowest voltage is {lowest} per unit, against a limit of {feeder.min_pu:g}"
        if (alone := min(float(run.grid["lowest_alone_pu"]) for run in result.runs)) < feeder.min_pu:
            words += f"; the other loads alone take it to {per_unit(alone)}"
    return f"{words}."


def remarks(result: Tables) -> list[str]:
    """What qualifies the headline."""
    best, lines = winner(result), []
    order = ranked(result)
    if best and (ahead := order[: order.index(best)]):
        savings = (f"{p} costs {_against(result, p, best)}{caveat(result, p)}" for p in ahead)
        lines.append(f"Seeing the future, {'; '.join(savings)}.")
    rivals = [p for p in order[order.index(best) + 1 :] if result.keeps_constraints(p)] if best else []
    if rivals and len(result.episodes) > 1 and result.paired(best).loc[rivals[0], "low"] <= 0:
        lines.append(f"Its lead over {rivals[0]} is within the variation between episodes.")
    if best and result.short_kwh(best):
        lines.append(advice(result.scenario))
    elif best and (sentence := delivery(result, best)):
        lines.append(sentence)
    if best and (sentence := adjustment(result, best)):
        lines.append(sentence)
    if result.system.grid.rows and not breaches(result):
        lines.append("Every policy passed the audit, in which excess has a price and is no breach.")
    elif not breaches(result):
        lines.append(
            "Every policy kept its shedding promise, its battery bounds and its link limits."
            if result.is_the_papers_model
            else "Every policy passed the audit of its limits and bills."
        )
    return lines


def adjustment(result: Tables, policy: str) -> str:
    """A sentence on how the adjusted cost, which the headline gives, differs from what is paid; or nothing."""
    total, adjusted = (result.total(policy, key) for key in ("total_cost", "adjusted_cost"))
    if money(total) == money(adjusted):
        return ""
    sign, verb = ("less", "adds to") if adjusted < total else ("plus", "takes from")
    return (
        f"These are adjusted costs: that of {policy} is a total of {money(total)}, {sign} "
        f"{money(abs(total - adjusted))} for the energy that it {verb} the batteries."
    )


def delivery(result: Tables, policy: str) -> str:
    """A sentence on vehicles, or nothing where there are none. Leaving one short has a price, and is no breach."""
    if not result.total(policy, "requested_kwh"):
        return ""
    scores = result.scores(policy)
    short = (
        f" {mean_count(scores['vehicles_short'])} of {scores['vehicles']:,} leave short."
        if scores["vehicles_short"]
        else ""
    )
    return f"Under {policy}, vehicles get {delivered(scores)} of the energy that they ask for.{short}"


def worth_of_sharing(result: Tables, policy: str) -> str:
    """A sentence on the policy's bills, or nothing where it has none."""
    if result.bills is None or policy not in result.bills.index.unique("policy") or not result.shares:
        return ""
    gains = -extra_over_alone(result.bills.loc[policy])["mid_market"]
    total = f"{money(abs(gains.sum()))} {result.scenario.currency}"
    return (
        f"Under {policy}, sharing {'saves' if gains.sum() >= 0 else 'costs'} {total}, and {(gains > 0).sum():,} of "
        f"{counted(len(gains), 'station')} pay less than alone{caveat(result, policy)}."
    )


def breaches(result: Tables) -> list[str]:
    lines = []
    for policy in result.policies:
        scores = result.scores(policy)
        if not scores["keeps_shed_limit"]:
            lines.append(
                f"{policy} broke the shedding promise: its mean ratio reached {scores['max_shed_ratio']:.4f}."
            )
        found = {
            key.replace("_", " ")[:-1]: count for key, count in result.violations(policy).items() if count
        }
        lines += [f"{policy} has {counted(count, noun)}." for noun, count in found.items()]
    return lines


def ranking_table(result: Tables) -> Rows:
    keys = ["adjusted_cost", *leading_scores(result), "delivered", "promises"]
    rows = score_table(result, ranked(result), keys)
    rows[0][1] = "adjusted cost"  # no total stands beside it
    return without_blanks(rows)
