"""Ways to spoil one key of a JSON document."""

import random

WRONG = (None, [], {}, "x", -1, True, [[]], float("nan"))


def spoiled(value, path=()):
    """Each damaged copy, with the path to its damage. Of a list, only the first item is entered."""
    # Below the top keys, each place gets only two of the wrong values, to keep the tests quick.
    for wrong in WRONG if len(path) < 2 else random.Random(str(path)).sample(WRONG, 2):
        if wrong != value:
            yield path, wrong
    if isinstance(value, dict):
        for key, item in value.items():
            yield (*path, key), {other: each for other, each in value.items() if other != key}
            yield from ((where, value | {key: bad}) for where, bad in spoiled(item, (*path, key)))
    elif isinstance(value, list) and value:
        yield path, value[1:]
        yield from ((where, [bad, *value[1:]]) for where, bad in spoiled(value[0], (*path, 0)))
