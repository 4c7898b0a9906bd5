"""Finds the records in a JSON document."""

import json
from collections.abc import Iterator
from typing import Any

from evshare.data import limits
from evshare.errors import EvshareError

DEEPEST = 8
Found = tuple[str, list[dict[str, Any]], list[list[str]]]


def json_document(text: str) -> Any:
    limits.check_file(rows=text.count("{") + text.count("["), cells=text.count(","))
    try:
        return json.loads(text)
    except (ValueError, RecursionError) as error:
        raise EvshareError(f"the JSON is broken or cut short ({error}). Download it again.") from None


def json_records(text: str) -> tuple[list[dict[str, str]], list[list[str]]]:
    """The one list of records, as text, and the keys and values that stand around it."""
    found = list(_lists(json_document(text), "", [], DEEPEST))
    found = [each for each in found if len(each[1]) > 1] or found
    if not found:
        raise EvshareError("the JSON must be a list of records, or hold one under some key. Save it as CSV.")
    if len(found) > 1:
        places = ", ".join(place for place, *_ in found[:6])
        raise EvshareError(f"the JSON holds several lists of records: {places}. Keep one of them.")
    rows = [dict(_plain(item)) for item in found[0][1]]
    limits.check_file(cells=len(rows) * len(set().union(*rows)))  # each record gets every key
    return rows, found[0][2]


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
