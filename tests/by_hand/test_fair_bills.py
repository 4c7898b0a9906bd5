"""Fair bills where only some of the meters may be netted with each other."""

import numpy as np
import pytest

from evshare import compare
from tests.by_hand.community import DEPOT_CAFE, DEPOT_ROOF, ROOF_CAFE, SCRIPT, community, fair_bills
from tests.by_hand.pages import Said, printed_tables


@pytest.mark.parametrize(
    ("communities", "gain", "members"),
    [
        ([0, 0, 1], DEPOT_ROOF, [1, 1, 0]),
        ([7, 2, 7], DEPOT_CAFE, [1, 0, 1]),
        ([1, 0, 0], ROOF_CAFE, [0, 1, 1]),
    ],
)
def test_a_station_of_another_community_adds_nothing_to_any_group(communities, gain, members):
    """The two that are netted share their gain equally. Nash bargaining gives the third a part too."""
    result = compare(
        community(communities=communities), {"script": SCRIPT}, [0, 1], seeds=range(4), bills="shapley"
    )
    alone = fair_bills()["alone"]
    halves = alone - gain / 2 * np.array(members)
    expected = np.column_stack([alone, halves, alone - gain / 3, halves])
    assert result.bills[["alone", "mid_market", "nash", "shapley"]].to_numpy() == pytest.approx(
        expected, abs=1e-5
    )
    assert printed_tables(str(result))[-3][1] == Said("script|{:.2f}|0|0|0", gain)  # none is worse off
