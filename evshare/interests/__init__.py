"""Stations that each play for their own bill: in a team, around a learner, and in hindsight."""
