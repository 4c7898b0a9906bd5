"""Clears the stations' curves, centrally or by ADMM. It knows no controller and no device."""

from evshare.aliases import released_names

__getattr__ = released_names(__name__)
