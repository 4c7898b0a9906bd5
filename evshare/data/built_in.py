"""The names of the scenarios that come with evshare."""

OF_ANY_SIZE = ("paper", "volatile", "workplace", "workplace-drivers")
# A scenario's place in this list is part of its seed.
BUILT_IN = (
    *OF_ANY_SIZE[:3], "bus-depot", "motorway-hub", "apartments", "business-park", *OF_ANY_SIZE[3:],
    "energy-hub", "ieee33", "community",
)  # fmt: skip
MEASURED = ("acn-paper", "acn-tou", "acn-tight", "acn-drivers")  # these need `evshare download acn-2019`
