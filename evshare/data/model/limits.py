"""The largest inputs that evshare accepts. Each is checked before memory is taken for it."""

from evshare.errors import EvshareError, check_number

STATIONS = 10_000
CHARGERS = 100_000  # of one station
LINKS = 200_000
BUSES = 5_000
GRID_ROWS = 20_000  # two for each bus and each rated line, and one for each side of a limit
GRID_WEIGHTS = 5_000_000  # rows × stations
SLOTS = 6_000_000
STATION_SLOTS = 120_000_000
EPISODE_VALUES = 50_000_000  # (stations + links) × slots of one episode

PROGRAM_VALUES = 1_000_000  # (stations + links) × slots of one program that is solved exactly
BOUND_VARIABLES = 15_000_000  # of offline's program, where it is not
SIZING_VARIABLES = 3_000_000  # of the program of size, over all its episodes
PROGRAM_WEIGHTS = 10_000_000  # of a shared grid: stations × rows that can bind × steps, in one program
ENVIRONMENTS = 1_000_000
BATCH_VALUES = 20_000_000  # environments × (stations + links + chargers)
EPISODE_BYTES = 7 << 30  # of the episodes that a batch plays at once

FILE_BYTES = 256 << 20  # of one data file, unpacked
FILE_ROWS = 6_000_000
FILE_CELLS = 50_000_000
SCENARIO_FILE_BYTES = 16 << 20

# Beyond these, an observation would leave its bounds.
PRICE_PER_KWH = 1e6
POWER_KW = 1e9
PENALTY_PER_KWH = 100 * PRICE_PER_KWH
CARBON_KG_PER_KWH = 10  # five times the dirtiest plant: more means grams

# Beyond these, the arithmetic would overflow.
SHORTEST_SLOT_MINUTES = 1e-6
LEAST_EFFICIENCY = 1e-6
DECLARED_PRICE_PER_KWH = 1e12
FACTOR = 1e30  # of a reader's scale and peak_kw
YEARS = (2, 9998)  # a margin inside the calendar, for time zones and for the weeks before an episode

FEWER_CHARGERS = "Give the stations fewer chargers: by default, each has as many as are ever in use at once."


def check_limit(what: str, count: int, limit: int, fix: str) -> None:
    if count > limit:
        raise EvshareError(f"{count:,} {what} is past the limit of {limit:,}. {fix}")


def check_slot_minutes(slot_minutes: object, high: float = 1440) -> float:
    check_number("slot_minutes", slot_minutes, 0, above=True)
    return check_number("slot_minutes", slot_minutes, SHORTEST_SLOT_MINUTES, high)


def check_links(links: int) -> None:
    check_limit("links", links, LINKS, "Link each station to its neighbours only.")


def check_buses(lines: int) -> None:
    if not lines:
        raise EvshareError("it has no lines. A feeder needs at least one.")
    check_limit("buses", lines + 1, BUSES, "Merge buses that have no station.")


def check_rows(rows: int, stations: int, episode_slots: int = 0) -> None:
    fix = "Use fewer limits, buses or rated lines"
    check_limit("rows of the shared grid", rows, GRID_ROWS, f"{fix}.")
    check_limit(
        "rows of the shared grid × stations", rows * stations, GRID_WEIGHTS, f"{fix}, or fewer stations."
    )
    fix = f"{fix}, longer slots or a smaller episode_days."
    check_limit("rows of the shared grid × slots in an episode", rows * episode_slots, EPISODE_VALUES, fix)


def check_size(stations: int, slots: int) -> None:
    check_limit("stations", stations, STATIONS, "Use fewer stations.")
    check_limit("slots", slots, SLOTS, "Use longer slots (slot_minutes) or a shorter span.")
    check_limit("stations × slots", stations * slots, STATION_SLOTS, "Use fewer stations or a shorter span.")


def check_file(size_bytes: int = 0, rows: int = 0, cells: int = 0) -> None:
    fix = "Export fewer columns, or split the file: a list of files is read as one."
    check_limit("bytes (or more, once unpacked)", size_bytes, FILE_BYTES, fix)
    check_limit("rows", rows, FILE_ROWS, fix)
    check_limit("cells", cells, FILE_CELLS, fix)
