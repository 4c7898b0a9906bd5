"""The names of the scenarios that come with evshare."""

BUILT_IN = ("paper", "volatile", "workplace")
MEASURED = ("acn-paper", "acn-tou", "acn-tight")  # these need `evshare download acn-2019`
