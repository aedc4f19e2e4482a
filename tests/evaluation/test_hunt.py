import csv
import json
from pathlib import Path

import pytest

from unfolded_ucf.channels.scenario import Scenario
from unfolded_ucf.evaluation.config import Evaluation
from unfolded_ucf.evaluation.hunt import random_case

SMALL = "scenario.aps=2", "scenario.users=3", "scenario.antennas=2", "scenario.user_antennas=1"


def test_the_scenarios_reach_far_past_training_and_keep_the_users_keys():
    cases = [random_case(Evaluation(), number) for number in range(150)]
    assert cases[7] == random_case(Evaluation(), 7) != random_case(Evaluation(seed=1), 7)
    for key, least in {"antennas": 100, "users": 50, "cluster_size": 60, "aps": 150}.items():
        values = [case[f"scenario.{key}"] for case in cases]
        assert min(values) <= 2 and max(values) > least
    for number in range(20):
        case = random_case(Evaluation(scenario={"cluster_size": 9}), number)
        assert "scenario.cluster_size" not in case and case["scenario.aps"] >= 9
        Scenario.build({key[9:]: x for key, x in case.items() if key != "signal"})


def test_a_listed_scenario_gives_the_same_by_its_overrides(cli):
    out = cli("evaluate", "study=hunt", "study.scenarios=2", *SMALL, "run_dir=hunt").out
    rows = list(csv.DictReader(Path("hunt/hunt.csv").read_text().splitlines()))
    worst, other = sorted(rows, key=lambda row: float(row["percent_of_best"]))
    assert out.index(worst["value"]) < out.index(other["value"])
    keys = *SMALL, *worst["value"].split(), "drops=2", "methods=[unfolded]"
    again = cli("evaluate", *keys, "run_dir=one")
    ours = json.loads(Path("one/results.json").read_text())["methods"]["unfolded"]
    assert ours["sum_rate"] == pytest.approx(float(worst["sum_rate"]))
    assert ours["layers"] == float(worst["layers"])
    assert ("lbfgs" in again.err) == (worst["warned"] == "1")
    assert "unfolded ran" in again.out and "coherent-auto," in again.out


def test_the_hunt_refuses_what_it_cannot_draw(refused):
    assert "channels.path" in refused("evaluate", "study=hunt", "channels.path=mine.npz")
    assert "set fewer" in refused("evaluate", "study=hunt", "scenario.users=900")
