import gc
import os
import subprocess
import sys

import pytest

from evshare import code_cache, compiling
from evshare.errors import EvshareWarning
from tests.helpers import ROOT

HEADER = "from evshare.compiling import compiled\n"
CALLER = (
    HEADER
    + "import sizes\nfrom inner import inner\n@compiled\ndef outer(x):\n    return inner(x) + sizes.MORE\n"
)
INNER = HEADER + "from sizes import SIZE\n@compiled\ndef inner(x):\n    return x {} SIZE\n"


@pytest.mark.slow
def test_a_cached_function_follows_the_functions_and_constants_of_other_files(tmp_path):
    def result_and_cache_hits(operator, size, more):
        (tmp_path / "inner.py").write_text(INNER.format(operator))
        (tmp_path / "sizes.py").write_text(f"SIZE, MORE = {size}, {more}")
        code = "from caller import outer; print(outer(6), len(outer.stats.cache_hits))"
        env = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache"), "PYTHONPATH": str(ROOT)}
        return subprocess.check_output(
            [sys.executable, "-B", "-c", code], cwd=tmp_path, env=env, text=True
        ).strip()

    (tmp_path / "caller.py").write_text(CALLER)
    versions = [("+", 2, 0), ("*", 2, 0), ("*", 3, 0), ("*", 3, 1), ("+", 2, 0)]
    assert [result_and_cache_hits(*version) for version in versions] == ["8 0", "12 0", "18 0", "19 0", "8 1"]


def test_a_function_serves_python_and_compiled_callers(monkeypatch):
    monkeypatch.setattr(code_cache, "_folder", lambda: None)
    half = compiling.compiled(lambda x, more=1: x / 2 + more)
    assert compiling.compiled(lambda x: half(x) + half(x, more=2))(4) == 7
    assert half(4) == 3 and gc.isenabled()


def test_with_nowhere_to_write_it_compiles_and_says_so(monkeypatch):
    def refuse(**_):
        raise PermissionError

    monkeypatch.setattr(code_cache.tempfile, "TemporaryFile", refuse)
    monkeypatch.setattr(code_cache.os, "makedirs", lambda *_, **__: None)
    monkeypatch.setattr(code_cache, "_folder", code_cache._folder.__wrapped__)
    with pytest.warns(EvshareWarning, match="NUMBA_CACHE_DIR"):
        assert compiling.compiled(lambda x: x + 1)(2) == 3
