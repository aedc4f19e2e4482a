"""A run says what it assumed, and keeps the names that it was given."""

import csv
from pathlib import Path

import pytest

import unfolded_ucf as ucf

QUICK = "drops=2", "scenario.aps=4", "scenario.users=3"
STUDY = """
schemes:
  one: {method: mrt, label: same}
  two: {method: rzf, label: same}
  three: {method: zf, label: ""}
  1.50: {method: mrt, label: same (two), scenario.noise_dbm: -60}
cases:
  "3.1": {scenario.power_w: 1}
  "3.10": {scenario.power_w: 0.001}
  "007": {scenario.power_w: 10}
"""


def test_labels_are_text_and_twins_stay_apart(cli):
    Path("conf/study").mkdir(parents=True)
    Path("conf/study/mine.yaml").write_text(STUDY)
    said = cli("evaluate", "--config-dir", "conf", *QUICK, "study=mine", "run_dir=out")
    table = said.out
    assert said.err.count("a label of study.schemes as 1.5 and not as text") == 1
    with next(Path("out").glob("*.csv")).open() as file:
        rates = {(r["value"], r["scheme"]): float(r["sum_rate"]) for r in csv.DictReader(file)}
    for case in ("3.1", "3.10", "007"):
        line = next(x.split() for x in table.splitlines() if x.split()[:1] == [case])
        schemes = "same (one)", "same (two) (two)", "three", "same (two) (1.5)"
        assert line[1:] == [f"{rates[case, scheme]:.2f}" for scheme in schemes]
    assert len(set(rates.values())) == 12 and "None" not in table


def test_a_null_label_is_refused_with_its_cause(refused):
    Path("conf/study").mkdir(parents=True)
    Path("conf/study/mine.yaml").write_text("schemes: {null: mrt}")
    assert "key type 'NoneType'" in refused("evaluate", "--config-dir", "conf", "study=mine")


def test_users_with_an_array_are_said_to_get_one_stream(cli):
    keys = *QUICK, "methods=[mrt]", "scenario.user_antennas=2"
    assert "get one stream each" in cli("evaluate", *keys).out
    assert "one stream" not in cli("evaluate", *keys, "scenario.streams=1").out


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"model": "tr38901", "user_height_m": 150}, "users 1.5 to 22.5 m high"),
        ({"model": "tr38901", "side_m": 20_000}, "links up to 5,000 m"),
        ({"model": "rayleigh", "side_m": 100}, "ignores scenario.side_m"),
    ],
)
def test_a_channel_model_outside_its_range_says_so(cli, keys, words):
    with pytest.warns(ucf.InputWarning, match=words):
        ucf.draw_channels(**keys)
    overrides = [f"scenario.{key}={value}" for key, value in keys.items()]
    assert words in cli("evaluate", *QUICK, "methods=[mrt]", *overrides).err


def test_a_multirun_takes_a_folder_with_an_apostrophe(spawn, finish, tmp_path):
    keys = *QUICK, "methods=[mrt]", "seed=0,1", 'run_dir="o\'neill"'
    finish(spawn("evaluate.py", "--multirun", *keys))
    assert len(list((tmp_path / "o'neill").glob("*/results.json"))) == 2
