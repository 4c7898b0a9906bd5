"""The trades of finished runs as a table, and each station's cost if a user's own rule had priced them."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pandas as pd

from evshare.errors import EvshareError
from evshare.evaluate.scoring.audit_basis import AuditBasis
from evshare.evaluate.scoring.trade_audit import Trades, prices_by_rule, trades_of

Rule = Callable[[pd.DataFrame], Any]


def _by_run(result: Any, policy: str) -> Iterator[tuple[Trades, pd.DataFrame]]:
    scenario, slots = result.scenario, result.scenario.episode_slots
    for run in result.runs_of(policy):
        played, first = run.trajectory(), run.episode * slots
        basis = AuditBasis(scenario, first, first + slots, scenario.links if played.flow_kw.size else ())
        trades = trades_of(basis, played)
        columns = {
            "episode": run.episode,
            "seed": run.seed,
            "time": scenario.times(first, first + slots)[trades.slot],
        }
        if not scenario.nets_meters:
            for key, side in (("buyer", 1), ("seller", -1)):
                columns[key] = np.array(scenario.names, object)[(side * trades.bought_kwh > 0).indices]
        columns |= {key: getattr(trades, key) for key in ("kwh", "bid", "ask", "surplus_kwh", "deficit_kwh")}
        yield trades, pd.DataFrame(columns | {"price": prices_by_rule(basis, trades)})


def trade_table(result: Any, policy: str) -> pd.DataFrame:
    return pd.concat([table for _, table in _by_run(result, policy)], ignore_index=True)


def settled(result: Any, policy: str, rule: Rule) -> pd.DataFrame:
    if not callable(rule):
        raise EvshareError(
            f"rule must be a function from a table of trades to their prices, not {rule!r:.60}."
        )
    trades, tables = zip(*_by_run(result, policy), strict=True)
    table = pd.concat(tables, ignore_index=True)
    prices = _checked(rule(table.copy()), table) if len(table) else np.empty(0)
    changes = np.split(prices - table["price"].to_numpy(), np.cumsum([len(each) for each in tables])[:-1])
    moved = sum(change @ each.bought_kwh for change, each in zip(changes, trades, strict=True)) / len(
        result.seeds
    )
    return result.by_station.loc[str(policy), ["sharing", "total_cost", "adjusted_cost"]].add(moved, axis=0)


def _checked(answer: Any, table: pd.DataFrame) -> np.ndarray:
    try:
        prices = np.broadcast_to(
            np.array(answer.loc[table.index] if isinstance(answer, pd.Series) else answer, float), len(table)
        )
    except (KeyError, TypeError, ValueError):
        raise EvshareError(
            f"The rule must give one price, or one for each of the {len(table):,} trades, not {answer!r:.60}."
        ) from None
    if not np.isfinite(prices).all():
        raise EvshareError(
            f"The rule gave no finite price for the trade at {table['time'][np.argmin(np.isfinite(prices))]}. Give "
            "every trade one."
        )
    return prices
