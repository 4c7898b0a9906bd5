"""The tables of Yan and Chen, arXiv:2204.07911: one week of three stations, in USD."""

import pandas as pd

from evshare.evaluate.studies.lab import B1, B2, B3, B4, PROPOSED

NAMES = {B1: "B1", B2: "B2", B3: "B3", PROPOSED: "proposed", B4: "B4"}
TOTALS = pd.Series({B1: 2981.75, B2: 2936.59, B3: 2780.74, PROPOSED: 2739.60, B4: 2632.48})
COSTS = pd.DataFrame(
    [
        (B1, "CS1", 1224.96, 0, 14.96, 94.50, 1334.41),
        (B1, "CS2", 457.08, 0, 26.64, 40.25, 523.96),
        (B1, "CS3", 910.93, 0, 29.91, 182.54, 1123.38),
        (B2, "CS1", 1010.08, 193.84, 14.96, 94.50, 1313.37),
        (B2, "CS2", 750.04, -314.10, 29.66, 45.67, 511.27),
        (B2, "CS3", 781.35, 120.27, 29.91, 180.41, 1111.95),
        (B3, "CS1", 976.30, 206.27, 6.47, 94.50, 1283.53),
        (B3, "CS2", 741.73, -357.30, 9.05, 47.63, 441.11),
        (B3, "CS3", 708.86, 151.03, 10.72, 185.49, 1056.10),
        (PROPOSED, "CS1", 588.09, 545.41, 6.76, 106.52, 1246.78),
        (PROPOSED, "CS2", 954.40, -611.02, 14.11, 62.83, 420.32),
        (PROPOSED, "CS3", 805.59, 65.62, 14.74, 186.54, 1072.50),
        (B4, "CS1", 553.30, 568.73, 13.63, 94.50, 1230.16),
        (B4, "CS2", 643.79, -376.13, 27.22, 56.39, 351.27),
        (B4, "CS3", 1030.94, -192.60, 27.22, 185.49, 1051.04),
    ],
    columns=["policy", "station", "grid", "sharing", "battery", "shedding", "total"],
).set_index(["policy", "station"])
ADMM = pd.DataFrame(
    [(2736.28, 115.40, 3.01, 34), (2739.60, 85.45, 2.20, 4)],
    ["converged", "truncated"],
    ["cost", "seconds", "mean_iterations", "max_iterations"],
)
SECONDS_AT_100_STATIONS = {"converged": 1574, "truncated": 692}
