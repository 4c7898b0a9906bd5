"""A program written against a release keeps working: there may be more, but nothing may go or change."""

import json
from importlib import import_module
from pathlib import Path

import numpy as np
import pytest

from evshare.aliases import MOVED
from tests.helpers import EXTRAS, skip_without_extra_of
from tests.release import episodes, probes

pytestmark = pytest.mark.filterwarnings("ignore:Slots shorten")  # the recorded site has hourly slots
RELEASES = sorted(file.parent for file in Path(__file__).parent.glob("*/surface.json"))


def surface(release):
    return json.loads((release / "surface.json").read_text())


def recorded_episodes(release):
    with np.load(release / "episodes.npz") as stored:
        return [name for name in stored if not name.endswith("shapes")]


def for_each(names_in):
    """A test for each release, and for each name that its recording holds."""
    cases = [pytest.param(r, name, id=f"{r.name}-{name}") for r in RELEASES for name in names_in(r)]
    return pytest.mark.parametrize(("release", "name"), cases)


@pytest.fixture(params=RELEASES, ids=lambda release: release.name)
def pinned(request):
    return surface(request.param)


@pytest.fixture(scope="module")
def written():
    return probes.written()


def assert_takes_the_old_calls(old, new, name):
    by_name = {argument[0]: argument for argument in new}
    for place, (key, kind, default) in enumerate(old):
        assert key in by_name, f"{name} lost {key}"
        assert kind in ("KEYWORD_ONLY", "VAR_KEYWORD") or new[place][:2] == [key, kind], f"{name} moved {key}"
        # None stands for a default that is worked out; the pinned costs and episodes check those.
        assert default == "" or by_name[key][2] in (default, "None"), f"{name} changed the default of {key}"
    added = set(by_name) - {argument[0] for argument in old}
    assert not old or all(by_name[key][2] or "VAR" in by_name[key][1] for key in added), f"{name} needs more"


@for_each(lambda release: ["core", *EXTRAS])
def test_modules_names_and_arguments(release, name):
    skip_without_extra_of(name)
    for module, names in surface(release)["modules"].items():
        if name != next((part for part in EXTRAS if module.startswith(part)), "core"):
            continue
        offered = probes.exported(module)
        assert not set(names) - set(offered), module
        for member, old in names.items():
            assert_takes_the_old_calls(old, offered[member], f"{module}.{member}")


@pytest.mark.parametrize("old", MOVED)
def test_a_moved_module_offers_what_its_successors_define(old):
    for new in (import_module(f"evshare.{path}") for path in MOVED[old]):
        defined = [
            name for name, value in vars(new).items() if getattr(value, "__module__", "") == new.__name__
        ]
        assert new.__file__ and defined
        assert all(hasattr(import_module(f"evshare.{old}"), name) for name in defined)


def test_environment_ids(pinned):
    assert set(pinned.get("ids", [episodes.ENV_ID])) <= set(probes.environment_ids())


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


@pytest.mark.slow
def test_json_keys_files_and_columns(pinned, written):
    for name, old in pinned["written"].items():
        # A list that was empty may have entries.
        assert not set(old) - {key.removesuffix("[]") for key in written[name]} - set(written[name]), name


@pytest.mark.slow
@for_each(lambda release: surface(release)["costs"])
def test_costs_of_policies_whose_options_are_spelt_out(release, name):
    costs = probes.costs(name)
    for policy, old in surface(release)["costs"][name].items():
        solved = policy.startswith(("mpc", "offline"))  # to the solver's tolerance, among equally good plans
        for key, value in old.items():
            close = pytest.approx(value, rel=1e-3 if solved else 1e-5) if type(value) is float else value
            assert costs[policy][key] == close, f"{policy} {key}"


@for_each(recorded_episodes)
def test_seeded_episodes(release, name):
    face, case = name.split()
    skip_without_extra_of({"sb3": "evshare.train", "pettingzoo": "evshare.envs.multiagent"}.get(face))
    with np.load(release / "episodes.npz") as stored:
        shapes, values = json.loads(stored[f"{name} shapes"].item()), stored[name]
    played = episodes.episode(face, case)
    assert {path: list(played[path].shape) for path in shapes} == shapes
    np.testing.assert_allclose(
        np.concatenate([played[path].ravel() for path in shapes]), values, rtol=1e-5, atol=1e-5
    )
