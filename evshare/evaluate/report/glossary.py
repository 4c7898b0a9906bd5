"""How each built-in policy is drawn, and what it does, for a reader who has not seen the manual."""

from typing import NamedTuple


class Entry(NamedTuple):
    colour: str
    dash: str
    about: str


# Okabe and Ito's palette, then colours that stand apart from it and from each other, for colour-blind readers too.
# There are fewer such colours than policies. Where two with one colour meet, the one listed first keeps it.
POLICIES = {
    "offline": Entry("#000000", "-", "the best plan, with the whole episode known"),
    "greedy": Entry("#E69F00", "-", "each station alone; stores energy below a fixed price"),
    "greedy-sharing": Entry("#56B4E9", "-", "as greedy, with trade between stations"),
    "mpc": Entry("#009E73", "-", "plans the next six slots, which it knows exactly"),
    "lyapunov-admm": Entry("#D55E00", "-", "the paper's controller; it needs no forecast"),
    "adaptive": Entry("#0072B2", "-", "learns from past weeks what energy is worth"),
    "lyapunov": Entry("#CC79A7", "-", "the paper's controller, solved centrally"),
    "adaptive-admm": Entry("#332288", "--", "as adaptive, with stations trading by offers"),
    "selfish": Entry("#774400", "--", "each station runs adaptive for its own bill"),
    "ppo": Entry("#882255", "--", "the shipped agent for three stations"),
    "mpc-day-ahead": Entry("#009E73", "--", "plans a day ahead, on forecasts from the past"),
    "mpc-stochastic": Entry("#009E73", ":", "plans over sampled past days, and solves that exactly"),
    "ppo-station": Entry("#882255", "--", "adaptive, corrected by a trained network"),
    "ppo-workplace": Entry("#882255", "-.", "a trained network that sets import ceilings"),
    "generalist": Entry("#882255", "-.", "a network that was trained on random sites"),
    "any-site": Entry("#BBAA55", ":", "charges at once, up to the usual peak; generalist untrained"),
    "ceilings": Entry("#BBAA55", ":", "imports up to the usual peak; the untrained agent"),
    "learned": Entry("#882255", "--", "an agent trained with evshare train"),
    "uncontrolled": Entry("#557744", "-.", "charges at once; no battery, shedding or trade"),
    "edf": Entry("#9988FF", "-.", "charges at once; the first to leave goes first"),
    "llf": Entry("#332288", "-.", "charges at once; the most urgent goes first"),
    "idle": Entry("#C4C4C4", ":", "does nothing, and charges no vehicle"),
    "random": Entry("#CC79A7", ":", "acts at random"),
}
