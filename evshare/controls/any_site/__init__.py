"""The control whose spaces fit every site, and the environments that play a new site in each episode."""
