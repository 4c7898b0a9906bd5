"""What controllers are measured against: floors, greedy rules, MPC and the offline optimum."""
