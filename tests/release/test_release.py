"""A program written against a release keeps working: there may be more, but nothing may go or change."""

import json
from importlib import import_module
from pathlib import Path

import numpy as np
import pytest

from tests.release import probes


@pytest.fixture(
    params=sorted(p.parent for p in Path(__file__).parent.glob("*/surface.json")), ids=lambda p: p.name
)
def release(request):
    return request.param


@pytest.fixture
def pinned(release):
    return json.loads((release / "surface.json").read_text())


def assert_takes_the_old_calls(old, new, name):
    by_name = {argument[0]: argument for argument in new}
    for place, (key, kind, default) in enumerate(old):
        assert key in by_name, f"{name} lost {key}"
        assert kind == "KEYWORD_ONLY" or new[place][:2] == [key, kind], f"{name} moved {key}"
        # None stands for a default that is worked out; the pinned costs and episodes check those.
        assert default == "" or by_name[key][2] in (default, "None"), f"{name} changed the default of {key}"
    added = set(by_name) - {argument[0] for argument in old}
    assert not old or all(by_name[key][2] or "VAR" in by_name[key][1] for key in added), f"{name} needs more"


def test_modules_names_and_arguments(pinned):
    for module, names in pinned["modules"].items():
        assert import_module(module)
        offered = probes.exported(module)
        assert not set(names) - set(offered), module
        for name, old in names.items():
            assert_takes_the_old_calls(old, offered[name], f"{module}.{name}")


def test_flags_and_policy_options(pinned):
    flags, options = probes.flags(), probes.policy_options()
    for command, old in pinned["flags"].items():
        assert set(old) <= set(flags[command])
        # How click spells a missing default depends on its version.
        spelt = {
            flag: default
            for flag, default in old.items()
            if default not in ("None", "Sentinel.UNSET", "False")
        }
        assert spelt.items() <= flags[command].items()
    for policy, old in pinned["policy_options"].items():
        assert set(old) <= set(options[policy])


def test_json_keys_files_and_columns(pinned):
    written = probes.written()
    for name, old in pinned["written"].items():
        # A list that was empty may have entries.
        assert not set(old) - {key.removesuffix("[]") for key in written[name]} - set(written[name]), name


@pytest.mark.parametrize("scenario", ["paper", "volatile"])
def test_costs_of_policies_whose_options_are_spelt_out(pinned, scenario):
    costs = probes.costs(scenario)
    for policy, old in pinned["costs"][scenario].items():
        solved = policy.startswith(("mpc", "offline"))  # to the solver's tolerance, among equally good plans
        assert costs[policy] == pytest.approx(old, rel=1e-3 if solved else 1e-5), policy


@pytest.mark.parametrize("sharing", probes.SHARING)
@pytest.mark.parametrize("face", probes.FACES)
def test_seeded_episodes(release, face, sharing):
    with np.load(release / "episodes.npz") as stored:
        shapes, values = json.loads(stored[f"{face} {sharing} shapes"].item()), stored[f"{face} {sharing}"]
    played = probes.episode(face, sharing)
    assert {path: list(played[path].shape) for path in shapes} == shapes
    np.testing.assert_allclose(
        np.concatenate([played[path].ravel() for path in shapes]), values, rtol=1e-5, atol=1e-5
    )
