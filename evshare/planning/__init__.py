"""The convex program, the ways to solve it, and what a plan expects of the future."""
