"""Trained agents, and the features and controls that they are trained with."""

from evshare.aliases import released_names

__getattr__ = released_names(__name__)
