"""How figures show what they have no look for, such as a user's own device."""

from collections.abc import Collection, Iterable
from itertools import cycle

# Each stands apart from the built-in costs and loads that it is drawn beside, for colour-blind readers too.
_SPARE_COLOURS = ("#DD0033", "#8899FF", "#552222", "#88AA66", "#8855DD", "#771100")


def spare_looks(names: Iterable[str], taken: Collection[str]) -> dict[str, tuple[str, str]]:
    """A label and a colour for each name. No label is one of those `taken`, nor that of another name."""
    looks, labels = {}, set(taken)
    for name, colour in zip(names, cycle(_SPARE_COLOURS)):
        label = name.replace("_", " ")
        while label in labels:
            label += " (device)"
        labels.add(label)
        looks[name] = label, colour
    return looks
