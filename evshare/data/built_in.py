"""The names of the scenarios that come with evshare."""

BUILT_IN = ("paper", "volatile", "workplace")
