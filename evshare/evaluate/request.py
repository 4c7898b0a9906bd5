"""Reads the policies, episodes and seeds that a comparison is asked for."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from numbers import Integral
from typing import Any

from evshare.agents.wrapping import Wrap, Wrapped
from evshare.catalog import PAPER_POLICIES, Spec
from evshare.controls.policy import untrained_ceilings
from evshare.controls.tasks import ANY_SITE, CHARGING, NamedTask
from evshare.data import Scenario
from evshare.data.model import full_service
from evshare.data.model.remarks import on_cut_stays
from evshare.data.model.scenario import SPLITS
from evshare.envs.starts import START_MODES
from evshare.errors import EvshareError, check_choice, check_number, check_whole, suggest
from evshare.policies.base import EpisodePolicy

Policies = str | Iterable[Any] | Mapping[str, Any] | None
Numbers = str | int | Iterable[int]
WHOLE = "whole"


def labelled_policies(policies: Policies) -> dict[str, Any]:
    """By label: a checked `Spec`, a policy object or a factory."""
    if policies is None:
        policies = PAPER_POLICIES
    if isinstance(policies, str):
        policies = [name.strip() for name in policies.split(",") if name.strip()]
    elif not isinstance(policies, Iterable):
        policies = [policies]
    pairs = list(policies.items()) if isinstance(policies, Mapping) else [(_label(p), p) for p in policies]
    if not pairs:
        raise EvshareError("There is no policy to run. Name at least one, such as greedy.")
    labelled = {}
    for given, policy in pairs:
        label = str(given)  # a sweep may label with numbers, and tables and files need text
        if label in labelled:
            raise EvshareError(f"The policy {label!r} is listed twice. Drop one, or label them with a dict.")
        if isinstance(policy, str):
            policy = Spec.parse(policy)
        if isinstance(policy, Spec):
            policy.check()
        elif not (hasattr(policy, "predict") or callable(policy) or isinstance(policy, Wrapped)):
            raise EvshareError(
                f"{policy!r:.80} is not a policy. Pass a name, an object with a predict method, a "
                "function that makes one from an environment, or a function of the observation."
            )
        labelled[label] = policy
    return labelled


def with_wrappers(labelled: dict[str, Any], wrappers: Mapping[str, Wrap] | None) -> dict[str, Any]:
    """The same policies, each `Wrapped` if `wrappers` has its label."""
    if wrappers is None:
        return labelled
    if not isinstance(wrappers, Mapping):
        raise EvshareError(
            f"wrappers must be a dict from a policy's label to a function, not {wrappers!r:.80}."
        )
    wrappers = {str(label): wrap for label, wrap in wrappers.items()}
    for label, wrap in wrappers.items():
        if label not in labelled:
            raise EvshareError(
                f"wrappers names {label!r}, which is no policy's label. {suggest(label, labelled)}"
            )
        if not callable(wrap):
            raise EvshareError(
                f"wrappers[{label!r}] must be a function that wraps an environment, such as BidWrapper; "
                f"not {wrap!r:.80}."
            )
    return labelled | {label: Wrapped(labelled[label], wrap) for label, wrap in wrappers.items()}


def offline_beside(labelled: dict[str, Any]) -> dict[str, Any]:
    """The built-in `offline` under a label that is free, unless it is there already."""
    if any(isinstance(policy, Spec) and str(policy) == "offline" for policy in labelled.values()):
        return {}
    label = "offline"
    while label in labelled:
        label += " (built in)"
    return {label: Spec.parse("offline")}


def is_built_in(policy: Any) -> bool:
    return isinstance(policy, Spec) and policy.is_built_in


def behind_task(labelled: dict[str, Any], task: NamedTask | None) -> dict[str, Any]:
    """The same policies behind the task's control, inside their own wrappers. evshare's own kinds stay as they are."""
    return {label: _behind(policy, task) if task else policy for label, policy in labelled.items()}


def _behind(given: Any, task: NamedTask) -> Any:
    policy, wrap = (given.policy, given.wrap) if isinstance(given, Wrapped) else (given, None)
    kind = policy.factory() if isinstance(policy, Spec) else policy
    is_ours = is_built_in(policy) or issubclass(kind if isinstance(kind, type) else type(kind), EpisodePolicy)
    # `ceilings` is a task's untrained agent, and by itself it would keep the room.
    if is_ours and not (task.learner and kind is untrained_ceilings):
        return given
    # An action for each charger can break ties of laxity otherwise, and the score would stray from the return.
    charging = "chargers" if task is ANY_SITE else CHARGING if task.credits_stored else None
    return Wrapped(policy, (lambda env: wrap(task.wrap(env))) if wrap else task.wrap, charging)


def chosen_labels(what: str, given: str | Iterable[str] | None, labels: Iterable[str]) -> list[str]:
    """Some of `labels`, from a list or from text with commas. None is all of them."""
    known = list(labels)
    if given is None:
        return known
    chosen = (
        [label.strip() for label in given.split(",")] if isinstance(given, str) else list(map(str, given))
    )
    for label in chosen:
        check_choice(what, label, known)
    return chosen


def _label(policy: Any) -> str:
    return policy if isinstance(policy, str) else getattr(policy, "__name__", type(policy).__name__)


def whole_numbers(key: str, given: Numbers, other_forms: str = "") -> list[int]:
    if isinstance(given, str):
        try:
            given = [int(piece) for piece in given.split(",")]
        except ValueError:
            raise EvshareError(f"{key} must be {other_forms}numbers such as 3,7; not {given!r}.") from None
    listed = [given] if isinstance(given, Integral) or not isinstance(given, Iterable) else given
    numbers = [check_whole(key, number) for number in listed]
    if not numbers or len(set(numbers)) < len(numbers):
        raise EvshareError(f"{key} must list at least one number, and each only once; not {numbers}.")
    return numbers


def for_episodes(scenario: Scenario, episodes: Numbers | None) -> Scenario:
    return scenario.whole() if isinstance(episodes, str) and episodes == WHOLE else scenario


def chosen_episodes(scenario: Scenario, episodes: Numbers | None) -> tuple[list[int], list[str]]:
    """The episodes, and notes on how they came about. None is the first test episode."""
    notes = []
    if isinstance(episodes, str) and episodes == WHOLE:
        if not scenario.is_whole:
            raise EvshareError(
                "Only compare, vary and size play a span whole. Give test, train, all or numbers."
            )
        numbers = [0]
        if scenario.demand_charges:
            notes.append("The whole span is one episode, and its demand charges are billed by the month.")
    elif episodes is None or (isinstance(episodes, str) and episodes in SPLITS):
        numbers, note = scenario.episodes_or_all(episodes or "test")
        numbers, notes = numbers[:1] if episodes is None else numbers, [note] if note else []
        if spare := scenario.slots % scenario.episode_slots:
            notes.append(
                f"The last {spare * scenario.slot_hours:.4g} hours fill no episode and are not used."
            )
    else:
        numbers = [
            scenario.check_episode(k)
            for k in whole_numbers("episodes", episodes, "test, train, all, whole or ")
        ]
    return numbers, [*notes, *on_cut_stays(scenario.stays, numbers, scenario.episode_slots)]


def with_unmet_cost(scenario: Scenario, unmet_cost: float | None) -> Scenario:
    """The scenario with one price at all stations for a kWh that a vehicle lacks. None leaves it as it is."""
    if unmet_cost is None:
        return scenario
    if not any(scenario.chargers):
        raise EvshareError(f"{scenario.name} has no vehicles for unmet_cost to apply to. Leave it out.")
    stations = [full_service.at_unmet_cost(each, unmet_cost) for each in scenario.stations]
    notes = [text for text in scenario.notes if not text.startswith(full_service.OPENING)]
    return replace(scenario, stations=stations, notes=notes)


def notes_on_training_episodes(scenario: Scenario, starts: str, episode_days: float | None) -> list[str]:
    """These two options shape training and no space. Scores leave them aside, so that all agents can be ranked."""
    check_choice("starts", starts, START_MODES)
    given = [f"starts={starts!r}"] * (starts != "episodes")
    if (
        episode_days is not None
        and check_number("episode_days", episode_days, 0, above=True) != scenario.episode_days
    ):
        given.append(f"episode_days={episode_days:g}")
    if not given:
        return []
    return [
        f"Scores cover the scenario's own episodes of {scenario.episode_days:g} days, each from its first slot. "
        f"They do not follow {' or '.join(given)}."
    ]
