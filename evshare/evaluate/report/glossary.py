"""How each built-in policy is drawn, and what it does, for a reader who has not seen the manual."""

from typing import NamedTuple


class Entry(NamedTuple):
    colour: str
    dash: str
    about: str


# Okabe and Ito's palette, then Paul Tol's muted one. Both are made for colour-blind readers; across the
# two, and where colours run out, the dashes tell lines apart.
POLICIES = {
    "offline": Entry("#000000", "-", "the best plan, with the whole episode known"),
    "greedy": Entry("#E69F00", "-", "each station alone; stores energy below a fixed price"),
    "greedy-sharing": Entry("#56B4E9", "-", "as greedy, with trade between stations"),
    "mpc": Entry("#009E73", "-", "plans the next six slots, which it knows exactly"),
    "lyapunov-admm": Entry("#D55E00", "-", "the paper's controller; it needs no forecast"),
    "adaptive": Entry("#0072B2", "-", "learns from past weeks what energy is worth"),
    "lyapunov": Entry("#CC79A7", "-", "the paper's controller, solved centrally"),
    "adaptive-admm": Entry("#332288", "--", "as adaptive, with stations trading by offers"),
    "selfish": Entry("#8C510A", "--", "each station runs adaptive for its own bill"),
    "ppo": Entry("#882255", "--", "the shipped agent for three stations"),
    "mpc-day-ahead": Entry("#117733", "--", "plans a day ahead, on forecasts from the past"),
    "mpc-stochastic": Entry("#117733", ":", "plans over sampled past days, and solves that exactly"),
    "ppo-station": Entry("#AA4499", "--", "adaptive, corrected by a trained network"),
    "ppo-workplace": Entry("#882255", "-.", "a trained network that sets import ceilings"),
    "generalist": Entry("#6699CC", "-.", "a network that was trained on random sites"),
    "any-site": Entry("#6699CC", ":", "charges at once, up to the usual peak; generalist untrained"),
    "ceilings": Entry("#999933", ":", "imports up to the usual peak; the untrained agent"),
    "learned": Entry("#999933", "--", "an agent trained with evshare train"),
    "uncontrolled": Entry("#CC6677", "-.", "charges at once; no battery, shedding or trade"),
    "edf": Entry("#44AA99", "-.", "charges at once; the first to leave goes first"),
    "llf": Entry("#332288", "-.", "charges at once; the most urgent goes first"),
    "idle": Entry("#888888", ":", "does nothing, and charges no vehicle"),
    "random": Entry("#AA4499", ":", "acts at random"),
}
