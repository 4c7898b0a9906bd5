"""An earlier release's code, from the git history, as a baseline."""

import io
import subprocess
import tempfile
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

RELEASE, COMMIT = "0.2", "62c0668"
ROOT = Path(__file__).parent.parent


@contextmanager
def released_code() -> Iterator[Path | None]:
    """A folder from which Python imports that release's evshare, or None if the history lacks it."""
    try:
        archive = subprocess.check_output(["git", "archive", "--format=zip", COMMIT, "evshare"], cwd=ROOT)
    except (OSError, subprocess.CalledProcessError):
        yield None
        return
    with tempfile.TemporaryDirectory() as folder, zipfile.ZipFile(io.BytesIO(archive)) as files:
        files.extractall(folder)
        yield Path(folder)
