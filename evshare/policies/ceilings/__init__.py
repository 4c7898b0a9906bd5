"""Kept so that the released modules in this package stay importable. They are now in `evshare.controls`."""
