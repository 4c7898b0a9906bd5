"""A scenario file with one station, whose log has what drivers stated and how fast they charged."""

from evshare import load_scenario

LOG = """site,said,arrival,departure,wanted (Wh),energy_kwh,kW,charging minutes
A,2024-01-01 12:00,2024-01-01 08:00,2024-01-01 17:00,30000,12,6,180
A,,2024-01-01 09:00,2024-01-01 15:00,,8,,
A,2024-01-01 07:00,2024-01-01 10:00,2024-01-01 14:00,5000,9,50,60
A,soon,2024-01-02 10:00,2024-01-02 14:00,-1,2,2,60
"""
STATED = 'stated_departure_column = "said"\nstated_energy_column = "wanted (Wh)"'
ROW = "[{{ arrival = 2024-01-01T08:00:00, departure = 2024-01-01T09:00:00, energy_kwh = 2, {} }}]"


def site(folder, vehicles="", tariff="", sharing="", number=3, sessions='"log.csv"', top=""):
    (folder / "log.csv").write_text(LOG)
    (folder / "site.toml").write_text(
        f'format = {number}\ntimezone = "Europe/Berlin"\nslot_minutes = 60\n{top}\n'
        f"[tariff]\nbuy = 0.3\nsell = 0.1\n{tariff}\n"
        f'{sharing}\n[[station]]\nname = "A"\n[station.vehicles]\nsessions = {sessions}\ncharger_kw = 11\n{vehicles}\n'
    )
    return load_scenario(folder / "site.toml")
