"""Scenarios in files: the TOML that users write, and the snapshot that results keep."""
