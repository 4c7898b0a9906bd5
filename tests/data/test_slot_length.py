import numpy as np
import pandas as pd
import pytest

from evshare import load_scenario


def scenario_of(folder, head, *indices):
    """A station for each time index, whose demand is 0, 6, 0, 6 and so on."""
    text = f'{head}\ntimezone = "UTC"\ntariff = {{ buy = 0.2 }}\n'
    for k, index in enumerate(indices):
        pd.Series(6 * (np.arange(len(index)) % 2), index.rename("time"), name="kW").to_csv(
            folder / f"{k}.csv"
        )
        text += f'[[station]]\nname = "{k}"\ndemand = {{ file = "{k}.csv" }}\n'
    (folder / "site.toml").write_text(text)
    return load_scenario(folder / "site.toml")


def every(minutes, start="2025-10-01"):
    return pd.date_range(start, periods=1440 // minutes, freq=f"{minutes}min")


@pytest.mark.parametrize(
    ("steps", "slot_minutes"),
    [([15], 15), ([60, 15], 15), ([45], 15), ([10, 15], 5), ([60, 30], 10), ([20], 10)],
)
def test_a_file_that_names_no_slot_gets_one_that_keeps_its_intervals(tmp_path, steps, slot_minutes):
    scenario = scenario_of(tmp_path, "format = 3", *map(every, steps))
    assert scenario.slot_minutes == slot_minutes and scenario.slots * slot_minutes == 1440
    assert all(set(each.demand_kw) == {0, 6} for each in scenario.stations)
    said = [text for text in scenario.notes if "slot" in text]
    assert [text.startswith(f"slot_minutes is {slot_minutes},") for text in said] == [True] * (
        slot_minutes != 10
    )


def test_hours_that_begin_a_quarter_apart_are_kept_too(tmp_path):
    assert scenario_of(tmp_path, "format = 3", every(60), every(60, "2025-10-01 00:15")).slot_minutes == 15


@pytest.mark.parametrize(
    ("head", "step", "note"),
    [
        # Quarter past and quarter to lie inside a slot.
        ("format = 3\nslot_minutes = 10", 15, "48 of 144 slots of 10 minutes"),
        ("format = 2", 15, "48 of 144 slots of 10 minutes"),
        ("format = 3", 5, "144 of 144 slots of 10 minutes"),
        ("format = 3\nslot_minutes = 60", 15, "24 of 24 slots of 60 minutes"),
    ],
)
def test_slots_that_mix_values_are_counted(tmp_path, head, step, note):
    words = (
        f"station '0' demand: {note} take the mean of unequal values. slot_minutes = {step} keeps them apart."
    )
    assert words in scenario_of(tmp_path, head, every(step)).notes


def test_rows_that_repeat_a_value_mix_nothing(tmp_path):
    hourly_kw = pd.Series(np.arange(96) // 4, every(15).rename("time"), name="kW")
    scenario_of(tmp_path, "format = 3\nslot_minutes = 10", hourly_kw.index)
    hourly_kw.to_csv(tmp_path / "0.csv")
    assert not [text for text in load_scenario(tmp_path / "site.toml").notes if "unequal" in text]
