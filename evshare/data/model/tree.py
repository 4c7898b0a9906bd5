"""Walks a network outwards from its root, and refuses a loop."""

from collections import defaultdict
from collections.abc import Callable, Sequence

from evshare.errors import EvshareError, some

Ends = tuple[str, str]


def walk(ends: Sequence[Ends], root: str, place: Callable[[int], str]) -> dict[int, Ends]:
    """The branches that the root reaches, nearest first, with their near and far ends. `place` names a branch."""
    touching = defaultdict(list)
    for k, (first, second) in enumerate(ends):
        if first == second:
            raise EvshareError(f"{place(k)} joins a bus to itself. Correct one end, or remove it.")
        touching[first].append((k, second))
        touching[second].append((k, first))
    steps: dict[int, Ends] = {}
    feeds, queue = {root: -1}, [root]

    def path(bus: str) -> set[int]:
        found = set()
        while bus != root:
            found.add(feeds[bus])
            bus = steps[feeds[bus]][0]
        return found

    for near in queue:
        for k, far in touching[near]:
            if k in steps:
                continue
            if far in feeds:
                *others, last = sorted(path(near) ^ path(far) | {k})
                if len(others) == 1:
                    raise EvshareError(
                        f"{place(last)} joins the same buses as {place(others[0])}. Keep one, or merge the two."
                    )
                buses = list(dict.fromkeys(bus for each in others for bus in ends[each]))
                raise EvshareError(
                    f"{place(last)} closes a loop through the buses {some(buses, 20)}. The network must be radial: "
                    "leave out a line of the loop."
                )
            steps[k], feeds[far] = (near, far), k
            queue.append(far)
    return steps
