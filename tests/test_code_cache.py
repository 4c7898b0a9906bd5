"""Whatever happens to the cache's files, a function gives the right result, and a damaged entry is replaced."""

import os
import subprocess
import sys
from collections import namedtuple

import numba
import numpy as np
import pytest

from evshare import code_cache
from evshare.compiling import compiled
from evshare.errors import EvshareWarning
from tests.helpers import ROOT

pytestmark = pytest.mark.skipif(bool(numba.config.DISABLE_JIT), reason="nothing is compiled")


def double(x):
    return 2 * x


def compilations(x=2.75):
    """In a new start, which has only the files."""
    function = compiled(double)
    assert function(x) == 2 * x
    return sum(function.stats.cache_misses.values())


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.setattr(code_cache, "_folder", lambda: str(tmp_path))
    return tmp_path


def entries(folder):
    return set(folder.glob(f"*{code_cache.SUFFIX}"))


def flipped(saved, share):
    place = int(share * len(saved))
    return saved[:place] + bytes([saved[place] ^ 1]) + saved[place + 1 :]


@pytest.mark.parametrize(
    "damage",
    [
        lambda saved: b"",
        lambda saved: saved[:-1],
        lambda saved: bytes(len(saved)),
        lambda saved: flipped(saved, 0),
        lambda saved: flipped(saved, 0.1),
        lambda saved: flipped(saved, 0.6),
    ],
)
def test_a_damaged_entry_costs_one_compilation(folder, damage):
    assert [compilations(), compilations()] == [1, 0]
    (file,) = entries(folder)
    file.write_bytes(damage(file.read_bytes()))
    assert [compilations(), compilations()] == [1, 0]


def test_code_under_the_name_of_another_signature_is_not_run(folder):
    compilations(1)
    (for_integers,) = entries(folder)
    compilations(2.75)
    (for_floats,) = entries(folder) - {for_integers}
    for_floats.write_bytes(for_integers.read_bytes())
    assert [compilations(2.75), compilations(2.75), compilations(1)] == [1, 0, 0]


def test_a_write_that_fails_leaves_nothing_to_read(folder, monkeypatch):
    def full_disk(*_):
        raise OSError(28, "No space left on device")

    with monkeypatch.context() as patch:
        patch.setattr(os, "replace", full_disk)
        assert compilations() == 1
    assert not entries(folder) and not list(folder.glob("*.part"))
    assert [compilations(), compilations()] == [1, 0]


@pytest.mark.parametrize("library", [numba, code_cache.llvmlite, np])
def test_each_version_of_the_compiler_has_entries_of_its_own(library, monkeypatch):
    assert compilations() == 1
    with monkeypatch.context() as patch:
        patch.setattr(library, "__version__", library.__version__ + "1")
        assert [compilations(), compilations()] == [1, 0]
    assert compilations() == 0


@pytest.mark.slow
def test_processes_with_other_signatures_and_processors_share_a_cold_folder(folder):
    (folder / "twice.py").write_text(
        "from evshare.compiling import compiled\ndouble = compiled(lambda x: 2 * x)"
    )

    def at_once(*jobs):
        code = "from twice import double; print(double({}), len(double.stats.cache_hits))"
        env = os.environ | {"NUMBA_CACHE_DIR": str(folder), "PYTHONPATH": str(ROOT)}
        started = [
            subprocess.Popen([sys.executable, "-c", code.format(x)], cwd=folder, env=env | more, stdout=-1)
            for x, more in jobs
        ]
        return [job.communicate()[0].decode().strip() for job in started]

    jobs = (1, {}), (2.75, {}), (2.75, {"NUMBA_CPU_NAME": "generic"})
    assert at_once(*jobs) == ["2 0", "5.5 0", "5.5 0"] and len(entries(folder)) == 3
    assert at_once(*jobs[1:]) == ["5.5 1", "5.5 1"]


def test_the_order_of_a_named_tuples_fields_is_part_of_the_key(monkeypatch):
    def first(pair):
        return pair.first

    for fields, right in (("first second", 1), ("second first", 2)):
        monkeypatch.setitem(
            globals(), "Pair", kind := namedtuple("Pair", fields)
        )  # where pickle looks for it
        assert compiled(first)(kind(1, 2)) == right


@pytest.mark.parametrize(
    "held", [lambda k: np.full((2, 1), k), lambda k: (np.r_[np.zeros(600), k, np.zeros(600)],)]
)
def test_what_a_closure_holds_is_part_of_the_key(held):
    def total_of(values):
        return compiled(lambda: np.sum(values[0]))

    assert [total_of(held(k))() for k in (1, 2)] == [1, 2]


def test_a_numba_that_stores_code_otherwise_costs_only_the_cache(monkeypatch):
    assert compilations() == 1
    for name in ("_reduce", "_rebuild"):
        monkeypatch.delattr(f"numba.core.compiler.CompileResult.{name}")
    code_cache._cannot_cache.cache_clear()
    with pytest.warns(EvshareWarning, match="cannot be saved with numba"):
        assert compilations() == 1
