"""The names of the scenarios that come with evshare."""

OF_ANY_SIZE = ("paper", "volatile", "workplace")
BUILT_IN = (*OF_ANY_SIZE, "bus-depot", "motorway-hub", "apartments", "business-park")
MEASURED = ("acn-paper", "acn-tou", "acn-tight")  # these need `evshare download acn-2019`
