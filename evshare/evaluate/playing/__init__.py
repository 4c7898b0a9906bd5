"""Plays one policy through one episode, and records what the environment did."""
