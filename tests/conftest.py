import gc
import os

import pytest
from click.testing import CliRunner

from evshare.cli import main
from tests.browser import check_in_browser as check_in_browser
from tests.figures import sketched_figures

os.environ.setdefault("OMP_NUM_THREADS", "1")  # the tests already run side by side


def pytest_collection_modifyitems(items):
    """The longest test goes first, so that no core waits for it at the end."""
    items.sort(key=lambda item: "test_a_worked_example" not in item.name)


def pytest_collection_finish():
    """Looking for garbage among the imported libraries, again and again, would take a twelfth of the time."""
    gc.freeze()
    gc.set_threshold(20_000)


@pytest.fixture(scope="session", autouse=True)
def quick_reports():
    with sketched_figures():
        yield


@pytest.fixture
def cli():
    """Runs the command. An exception that would be a traceback fails the test."""
    return lambda *words: CliRunner().invoke(main, [str(word) for word in words], catch_exceptions=False)
