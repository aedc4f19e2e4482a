"""A method is one record, which the library, the commands and the plots all go by."""

import os
import re
import shutil
import subprocess
import sys
from collections import UserDict

import numpy as np
import pytest

import unfolded_ucf as ucf

H, SERVING = ucf.draw_channels(3, aps=6, users=4, side_m=100)


def test_options_are_the_commands_keys(cli):
    options = {"iterations": 7, "anneal_db": 25, "start": "rzf_equal", "corrections": ["a", "c"]}
    keys = [f"wmmse.{key}={value}".replace("'", "") for key, value in options.items()]
    scenario = "scenario.aps=6", "scenario.users=4", "scenario.side_m=100", "drops=3"
    cli("evaluate", *keys, *scenario, "methods=[wmmse]", "run_dir=r")
    found = ucf.precode(H, SERVING, method="wmmse", options=options).rates
    np.testing.assert_allclose(found, ucf.load_results("r/rates.npz")["wmmse"], atol=1e-4)
    options["iterations"] = 0  # the same dict, changed, is another call
    start = ucf.precode(H, SERVING, method="wmmse", options=options).rates
    np.testing.assert_allclose(start, ucf.precode(H, SERVING, method="rzf_equal").rates, atol=1e-4)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"method": "lbfgs", "options": {"iteration": 5}}, "did you mean 'lbfgs.iterations'"),
        ({"method": "lbfgs", "options": {"iterations": True}}, "must be a whole number"),
        ({"method": "lbfgs", "options": [5]}, "must be a group of keys"),
        ({"options": {"iterations": 5}}, "unfolded has no options.*use paper, wsmse"),
        ({"method": "wmmse", "objective": "max_min", "options": {"tolerance": 0.1}}, "gradient"),
        ({"rf_chains": True}, "must be a whole number"),
        ({"rf_chains": [1]}, "must be a whole number"),
    ],
)
def test_bad_settings_are_refused_though_like_ones_are_kept(keys, message):
    ucf.precode(H, method="lbfgs", options={"iterations": 1})
    ucf.precode(H, rf_chains=1)
    with pytest.raises(ucf.InputError, match=message):
        ucf.precode(H, **keys)


def test_a_mapping_counts_by_its_contents_whatever_it_prints():
    class Options(UserDict):
        __repr__ = object.__repr__

    options = Options(iterations=0)
    start = ucf.precode(H, method="wmmse", options=options).rates.sum()
    options["iterations"] = 3
    assert ucf.precode(H, method="wmmse", options=options).rates.sum() > start


def test_a_picture_compares_a_method_with_its_own_defaults():
    figure = ucf.plot_drop(H[0], method="wmmse", options={"iterations": 1})
    labels = figure.axes[2].get_legend_handles_labels()[1]
    assert [x.partition(",")[0].strip() for x in labels] == ["wmmse with options", "wmmse"]


def test_the_manuals_new_baseline_takes_one_file_and_one_line(root, tmp_path):
    for name in ("unfolded_ucf", "conf"):
        shutil.copytree(root / name, tmp_path / name)
    shutil.copy(root / "evaluate.py", tmp_path)
    manual = (root / "docs/extending.md").read_text().partition("### A built-in method")[2]
    folder = tmp_path / "unfolded_ucf/methods"
    (folder / "backed_off.py").write_text(re.findall(r"```python\n(.*?)```", manual, re.S)[0])
    registry = (folder / "registry.py").read_text()
    (folder / "registry.py").write_text(registry.replace("FILES = (", 'FILES = ("backed_off", '))

    def run(*arguments):
        environment = os.environ | {"PYTHONPATH": str(tmp_path)}
        subprocess.run([sys.executable, *arguments], cwd=tmp_path, env=environment, check=True)

    keys = "methods=[backed_off]", "backed_off.share=0.25", "save_precoders=true", "drops=2"
    run("evaluate.py", *keys, "run_dir=r")
    w = ucf.load_results(tmp_path / "r/precoders/backed_off.npz")["w"]
    assert (abs(w) ** 2).sum((2, 3)).max() == pytest.approx(0.25, 1e-4)
    call = "u.precode(u.draw_channels().h, method='backed_off', options={'share': 0.1})"
    run("-c", f"import unfolded_ucf as u; assert {call}.w.abs().square().sum((2, 3)).max() < 0.11")
