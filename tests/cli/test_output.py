"""Logs, encodings and threads."""

import logging
import warnings

import numpy as np
import pytest

from unfolded_ucf import draw_channels, load_results
from unfolded_ucf.base import machine, terminal
from unfolded_ucf.cli.output import tidy_output


@pytest.mark.parametrize("encoding", ["cp1252", "ascii"])
def test_a_files_evaluation_prints_in_any_encoding(spawn, finish, tmp_path, encoding):
    np.savez(tmp_path / "信道.npz", h=draw_channels(2, aps=3).h.numpy())
    keys = "channels.path=信道.npz", "methods=[mrt]"
    process = spawn("evaluate.py", *keys, env={"PYTHONIOENCODING": encoding}, encoding=encoding)
    out = finish(process).out
    assert "y = hHx" in out and ("±" if encoding == "cp1252" else "+/-") in out


def test_a_log_gets_lines_while_the_work_runs_and_ever_fewer(monkeypatch, capsys):
    now = [0.0]
    monkeypatch.setattr(terminal.time, "monotonic", lambda: now[0])
    with terminal.Progress("work", 3600) as progress:
        for now[0] in range(1, 3601):
            progress.advance()
            if now[0] == 12:
                assert capsys.readouterr().out == "work  5/3600  0:00:05\nwork  10/3600  0:00:10\n"
    lines = capsys.readouterr().out.splitlines()
    assert 15 < len(lines) < 40 and lines[-1] == "work  3600/3600  1:00:00"


def test_both_commands_report_their_progress_to_a_log(cli, tiny, monkeypatch):
    monkeypatch.setattr(terminal, "LINE_EVERY_S", (0, 0))
    assert "% of wmmse  2/3 " in cli("train", *tiny, "trainer.max_steps=3").out
    assert "drops  2/4 " in cli("evaluate", "drops=4", "batch_size=2", "methods=[mrt]").out


def test_only_named_messages_are_silenced(capsys, caplog):
    log = logging.getLogger("lightning.pytorch.utilities.rank_zero")
    log.addHandler(caplog.handler)
    with warnings.catch_warnings(), caplog.at_level(logging.INFO, log.name):
        tidy_output()
        for text in ("GPU available but not used.", "something new"):
            warnings.warn_explicit(text, UserWarning, "trainer.py", 1, "lightning.pytorch.trainer")
        log.info("TPU available: False")
        log.info("Restoring states from hpc_ckpt_1.ckpt")
    log.removeHandler(caplog.handler)
    assert capsys.readouterr().err.count("warning: ") == 1
    assert set(caplog.messages) == {"Restoring states from hpc_ckpt_1.ckpt"}


@pytest.mark.parametrize(("users", "chosen", "threads"), [(8, "", 1), (32, "", 2), (8, "2", 2)])
def test_threads_go_by_the_jobs_size_unless_the_user_chose(
    cli, tiny, monkeypatch, users, chosen, threads
):
    monkeypatch.setattr(machine, "_ALL_THREADS", 2)
    monkeypatch.setenv("OMP_NUM_THREADS", chosen)
    size = f"scenario.users={users}", "scenario.antennas=8"
    cli("evaluate", *size, "drops=1", "methods=[mrt]", "run_dir=r")
    assert load_results("r/results.json")["threads"] == threads
    used = []
    monkeypatch.setattr(machine.torch, "set_num_threads", used.append)
    cli("train", *tiny, *size, "trainer.max_steps=1", "trainer.validation_drops=1")
    assert set(used[:-1]) == {threads}  # the last is the fixture's
