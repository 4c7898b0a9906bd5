"""Other people's agents: checks that one fits an environment, and calls it as it was trained."""
