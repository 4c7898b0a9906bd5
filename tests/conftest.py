import os

import pytest
from click.testing import CliRunner

from evshare.cli import main

os.environ.setdefault("OMP_NUM_THREADS", "1")  # the tests already run side by side


@pytest.fixture
def cli():
    """Runs the command. An exception that would be a traceback fails the test."""
    return lambda *words: CliRunner().invoke(main, [str(word) for word in words], catch_exceptions=False)
