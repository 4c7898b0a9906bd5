"""The built-in scenarios, which are generated from a seed."""

from evshare.aliases import released_names

__getattr__ = released_names(__name__)
