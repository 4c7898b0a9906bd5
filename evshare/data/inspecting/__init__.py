"""Shows how a data file or a scenario was understood, for `evshare inspect`."""
