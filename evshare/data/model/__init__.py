"""A scenario and its parts, as checked values that cannot be changed."""
