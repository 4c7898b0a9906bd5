"""What the built-in policies do, for a reader who has not seen the manual."""

POLICIES = {
    "idle": "does nothing, and charges no vehicle",
    "random": "acts at random",
    "uncontrolled": "charges at once; no battery, shedding or trade",
    "edf": "charges at once; the first to leave goes first",
    "llf": "charges at once; the most urgent goes first",
    "greedy": "each station alone; stores energy below a fixed price",
    "greedy-sharing": "as greedy, with trade between stations",
    "mpc": "plans the next six slots, which it knows exactly",
    "mpc-stochastic": "plans over sampled past days, and solves that exactly",
    "mpc-day-ahead": "plans a day ahead, on forecasts from the past",
    "offline": "the best plan, with the whole episode known",
    "lyapunov": "the paper's controller, solved centrally",
    "lyapunov-admm": "the paper's controller; it needs no forecast",
    "adaptive": "learns from past weeks what energy is worth",
    "adaptive-admm": "as adaptive, with stations trading by offers",
    "learned": "an agent trained with evshare train",
    "ppo": "the shipped agent for three stations",
    "ppo-station": "adaptive, corrected by a trained network",
    "ceilings": "imports up to the usual peak; the untrained agent",
    "ppo-workplace": "a trained network that sets import ceilings",
}
