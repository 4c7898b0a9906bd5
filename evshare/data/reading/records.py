"""Finds the records in a JSON document."""

import json
import re
from collections.abc import Iterator
from typing import Any, NamedTuple

from evshare.data.model import limits
from evshare.data.reading.numbers import looks_numeric, split_unit
from evshare.data.reading.options import FileOptions, SessionOptions
from evshare.data.reading.stamps import looks_like_date
from evshare.errors import EvshareError, check_choice

DEEPEST = 8
_TIME_KEYS = r"time|date|stamp|start|from|hour|period|\bts\b"
_SESSION_TIMES = rf"{_TIME_KEYS}|end|stop|duration|arriv|depart|connect|plug"
_ENERGY_KEYS = r"(?!.*(cost|price)).*(energ|wh|consum|volume)"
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


class LogKeys(NamedTuple):
    """What the options of a session log name."""

    energy: str | None
    stated: tuple[str, ...]  # these may stand in a list inside each record


def log_keys(options: FileOptions) -> LogKeys | None:
    if not isinstance(options, SessionOptions):
        return None
    stated = (getattr(options, f"stated_{what}_column", None) for what in ("departure", "energy"))
    return LogKeys(options.energy_column, tuple(filter(None, stated)))


def json_records(text: str, place: str | None = None, log: LogKeys | None = None) -> Records:
    """The list of records at `place`. By default it is the only one with times, or by far the longest.

    A document may also be one session, whose own lists are only details.
    """
    found = list(_lists(document := json_document(text), "", [], DEEPEST))
    if place is None and (session := _only_session(document, found, log)):
        return _records(
            [session], [], log, ["It is read as one session; sheet chooses a list in it."] * bool(found)
        )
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
    return _records(records, facts, log, notes)


def _records(
    records: list[dict[str, Any]], facts: list[list[str]], log: LogKeys | None, notes: list[str]
) -> Records:
    rows = [dict(_flat(record, "", DEEPEST)) for record in records]
    revised = set()
    for wanted in log.stated if log else ():
        if not any(_is_called(key, wanted) for key in set().union(*rows)):
            for k, record in enumerate(records):
                for key, text in _listed(record, wanted):
                    if rows[k].setdefault(key, text) != text:
                        revised.add(k)
    if revised:
        notes = [
            *notes,
            f"{len(revised):,} drivers changed what they stated, and the first statement is used.",
        ]
    keys = set().union(*rows)
    limits.check_file(cells=len(rows) * len(keys))  # each record gets every key
    return Records(rows, facts, frozenset(keys.difference(*records)), notes)


def _is_called(path: str, wanted: str) -> bool:
    return f".{path}".casefold().endswith(f".{wanted}".casefold())


def _listed(record: dict[str, Any], wanted: str) -> Iterator[tuple[str, str]]:
    """The path and text of `wanted` in each entry of a record's own lists."""
    for key, entries in record.items():
        for entry in entries if isinstance(entries, list) else ():
            if isinstance(entry, dict):
                yield from (cell for cell in _flat(entry, f"{key}.", DEEPEST) if _is_called(cell[0], wanted))


def _only_session(document: Any, lists: list[Found], log: LogKeys | None) -> dict[str, Any] | None:
    """The one object with two times and an energy, unless it only sums up a list of what is sought."""

    def has(cells: list[tuple[str, str]], times: int, amount: str) -> bool:
        timed = [
            key
            for key, text in cells
            if re.search(_SESSION_TIMES, key, re.IGNORECASE) or looks_like_date(text)
        ]
        numbers = (
            key for key, text in cells if looks_numeric(split_unit(text)[0]) and key not in timed[:times]
        )
        return len(timed) >= times and any(re.match(amount, key, re.IGNORECASE) for key in numbers)

    energy = rf"(.*\.)?{re.escape(log.energy)}$" if log and log.energy else _ENERGY_KEYS
    sought = (2, energy) if log else (1, "(?!.*id$)")
    listed = (record for _, records, _ in lists if log or len(records) > 1 for record in records)
    if any(has([*_flat(record, "", DEEPEST)], *sought) for record in listed):
        return None
    nodes = [document]
    for _ in range(DEEPEST):
        nodes = [node[0] if isinstance(node, list) and len(node) == 1 else node for node in nodes]
        nodes = [node for node in nodes if isinstance(node, dict)]
        if sessions := [node for node in nodes if has(_plain(node), 2, energy)]:
            return sessions[0] if len(sessions) == 1 else None
        nodes = [value for node in nodes for value in node.values()]
    return None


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
