"""Each station's statement for each month: what it pays in money, line by line."""

import pandas as pd

SPLIT = ["alone", "fair_share"]


def statement_table(by_month: pd.DataFrame, charges: int, fair_shares: pd.DataFrame | None) -> pd.DataFrame:
    """The lines up to `bill` add up to it."""
    on_trades = by_month.get("sharing_carbon_cost", 0.0)
    on_grid = by_month.get("carbon_cost", 0.0) - on_trades
    table = by_month[[f"demand_charge_{k + 1}" for k in range(charges)]].assign(
        fixed_charge=by_month.get("fixed_charge", 0.0),
        trades=by_month["sharing"] - on_trades,
        bill=by_month["bill"],
    )
    table.insert(0, "energy", by_month["grid"] - on_grid)
    if fair_shares is not None:
        table[SPLIT] = fair_shares[SPLIT].reindex(table.index)
        table["to_settle"] = table["fair_share"] - table["bill"]
    return table
