"""Finds the records in a JSON document."""

import json
import re
from collections.abc import Iterator
from typing import Any, NamedTuple

from evshare.data.model import limits
from evshare.errors import EvshareError, check_choice

DEEPEST = 8
_TIME_KEYS = r"time|date|stamp|start|from|hour|period|\bts\b"
Found = tuple[str, list[dict[str, Any]], list[list[str]]]


def json_document(text: str) -> Any:
    limits.check_file(rows=text.count("{") + text.count("["), cells=text.count(","))
    try:
        return json.loads(text)
    except (ValueError, RecursionError) as error:
        raise EvshareError(f"the JSON is broken or cut short ({error}). Download it again.") from None


class Records(NamedTuple):
    rows: list[dict[str, str]]
    facts: list[list[str]]  # the keys and values that stand around the list
    nested: frozenset[str]  # the keys that are paths into a record, as in "entryPerArea.SE3"
    notes: list[str]


def json_records(text: str, place: str | None = None) -> Records:
    """The list of records at `place`. By default it is the only one with times, or by far the longest."""
    found = list(_lists(json_document(text), "", [], DEEPEST))
    if not found:
        raise EvshareError("the JSON must be a list of records, or hold one under some key. Save it as CSV.")
    if place is not None and len(found) > 1:
        check_choice("sheet", place, [each[0] for each in found])
        found = [each for each in found if each[0] == place]
    found = [each for each in found if len(each[1]) > 1] or found
    timed = [each for each in found if re.search(_TIME_KEYS, " ".join(each[1][0]), re.IGNORECASE)]
    (place, records, facts), *others = sorted(timed or found, key=lambda each: -len(each[1]))
    if others and len(records) < 2 * len(others[0][1]):
        places = ", ".join(each[0] for each in found[:6])
        raise EvshareError(f"the JSON holds several lists of records: {places}. Choose one with sheet.")
    unread = ", ".join([each[0] for each in found if each[0] != place][:6])
    notes = [f"Its list {place} is read, and not {unread}; sheet chooses another."] * bool(unread)
    rows = [dict(_flat(record, "", DEEPEST)) for record in records]
    keys = set().union(*rows)
    limits.check_file(cells=len(rows) * len(keys))  # each record gets every key
    return Records(rows, facts, frozenset(keys.difference(*records)), notes)


def _flat(record: dict[str, Any], path: str, depth: int) -> Iterator[tuple[str, str]]:
    yield from ((path + key, text) for key, text in _plain(record))
    for key, value in record.items():
        if isinstance(value, dict) and depth:
            yield from _flat(value, f"{path}{key}.", depth - 1)


def _plain(record: dict[str, Any]) -> list[tuple[str, str]]:
    return [(key, str(value)) for key, value in record.items() if not isinstance(value, dict | list | None)]


def _lists(node: Any, place: str, facts: list[list[str]], depth: int) -> Iterator[Found]:
    if isinstance(node, dict) and depth:
        facts = [*map(list, _plain(node)), *facts]
        for key in ["_items"] if "_items" in node else node:
            yield from _lists(node[key], f"{place}.{key}".lstrip("."), facts, depth - 1)
    elif isinstance(node, list) and node and all(isinstance(item, dict) for item in node):
        # A list of one may only wrap the records.
        inner = list(_lists(node[0], place, facts, depth)) if len(node) == 1 else []
        yield from [each for each in inner if len(each[1]) > 1] or [(place, node, facts)]
