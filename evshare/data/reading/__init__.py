"""Readers of the files that users have: series, and logs of charging sessions."""
