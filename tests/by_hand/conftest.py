import pytest

from evshare import compare
from tests.by_hand.community import POLICIES, community
from tests.by_hand.pages import Page, kept_figures


@pytest.fixture(scope="session")
def saved(tmp_path_factory):
    """The comparison of `community`, its folder, and its report."""
    folder = tmp_path_factory.mktemp("community")
    with kept_figures() as figures:
        result = compare(
            community(), POLICIES, [0, 1], seeds=[0, 1], bills="shapley", bills_for="script", out=folder
        )
    return result, folder, Page(folder, figures)
