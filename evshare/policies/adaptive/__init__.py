"""The controller that learns what to bid from the past."""

from evshare.aliases import released_names

__getattr__ = released_names(__name__)
