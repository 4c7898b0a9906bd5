"""The controls "bids" and "direct", which act in every slot on the environment's own observation."""
