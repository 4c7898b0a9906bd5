"""Kept so that the released names in this package stay importable. They are now in `evshare.controls`."""

from evshare.aliases import released_names

__getattr__ = released_names(__name__)
