"""The main evaluation: all methods on one set of drops, as a table, files and plots."""

from pathlib import Path
from typing import Any

import numpy as np
from torch import Tensor

from unfolded_ucf.base.terminal import Progress
from unfolded_ucf.beams.beamspace import Codebook
from unfolded_ucf.channels.scenario import RADIO_KEYS
from unfolded_ucf.drawing.drop import draw_drop
from unfolded_ucf.evaluation.config import Evaluation
from unfolded_ucf.evaluation.notices import announce
from unfolded_ucf.evaluation.report import plots, tables
from unfolded_ucf.evaluation.scoring import score
from unfolded_ucf.evaluation.setup import Setup
from unfolded_ucf.evaluation.shortfalls import ClosedFormCheck
from unfolded_ucf.methods.networks import UNFOLDED
from unfolded_ucf.methods.solvers import WMMSE
from unfolded_ucf.methods.trackers import TRACKER
from unfolded_ucf.problem.beamspace_problem import BeamspaceProblem
from unfolded_ucf.runs.results import PrecoderWriter, environment, save_json, save_rates


class Comparison:
    """A comparison. Building it checks its input and writes nothing; `run` does the work."""

    def __init__(self, config: Evaluation) -> None:
        self.setup = Setup(config)
        self.notes = announce(self.setup)

    def outputs(self, folder: Path) -> list[str]:
        """List globs of the files in that folder that this would spoil."""
        return ["results.json", "rates.npz", "precoders/*.npz"]

    def run(self, folder: Path) -> dict[str, Any]:
        """Score, save, print and plot. Returns what results.json holds."""
        setup, config, scenario = self.setup, self.setup.config, self.setup.scenario
        count, each = len(setup.drop_set), scenario.rows_per_drop
        saved = setup.methods if config.save_precoders else ()
        paths = {name: folder / "precoders" / f"{name}.npz" for name in saved}
        writers = {name: PrecoderWriter(path, count * each) for name, path in paths.items()}
        check = ClosedFormCheck(setup)

        def on_result(name: str, z: Tensor, problem: BeamspaceProblem) -> None:
            progress.advance(len(z) / each / len(setup.methods))
            check.add(name, z, problem)
            if name in writers:
                w, combiners = problem.transmission(z, scenario)
                arrays = {"w": w, "combiners": combiners}
                arrays = arrays if scenario.user_antennas > 1 else {"w": w[:, :, :, 0]}
                links = setup.methods[name].links(problem.known)
                arrays |= {"beams": problem.beams, "serving": links} | problem.radio_arrays()
                writers[name].add(**{key: x.cpu().numpy() for key, x in arrays.items()})

        with Progress("drops", count) as progress:
            scores = score(setup, trace=True, on_result=on_result)

        results = {
            "methods": {name: scores.summary(name) for name in setup.methods},
            "below_closed_form": check.shortfalls(scores),
            "engines": {name: outcome.engine for name, outcome in scores.methods.items()},
            "beam_selection_ms_per_drop": 1000 * scores.selection_seconds / count,
            "drops": count,
            "seed": config.seed,
            "signal": config.signal,
            "objective": config.objective,
            "bound": config.bound,
            "mean_power_only": [name for name, m in setup.methods.items() if m.keeps_mean_power],
            "users_without_link": int((~scores.has_link).sum()),
            "scenario": setup.scenario_record(),
            **self.notes,
            "config": config.plain(),
            **environment(),
        }
        if scenario.coherence_symbols:
            results["data_share"] = {name: setup.data_share(m) for name, m in setup.methods.items()}
        if setup.in_slots:
            by_slot = {name: scores.by_slot(name) for name in setup.methods}
            results["sum_rate_by_slot"] = {name: x.mean(1).tolist() for name, x in by_slot.items()}
            results["tuned"] = {name: x.tuning for name, x in scores.methods.items() if x.tuning}
        for stale in folder.glob("precoders/*.npz"):  # only there with overwrite=true
            stale.unlink()
        radio: dict[str, Any] = {"power_w": scenario.power_w, "noise_dbm": scenario.noise_dbm}
        radio |= {key: x for key, x in scenario.plain().items() if key in RADIO_KEYS and x}
        sizes = {"subcarriers": scenario.subcarriers, "times": scenario.times}
        layout = sizes | Codebook(*scenario.grid, config.beams.grid)._asdict()
        for writer in writers.values():
            writer.finish(signal=config.signal, **radio, **layout)
        rows = {name: outcome.rates for name, outcome in scores.methods.items()}
        save_rates(folder / "rates.npz", rows, sizes)
        save_json(folder / "results.json", "results", results)
        measure = scores.objective.describe(scores.weighted)
        tables.print_comparison(results, measure)
        if setup.in_slots:
            plots.plot_slots(by_slot, folder / "rate_by_slot")
        elif not setup.hardening:
            plots.plot_traces(scores.traces(), measure, each > 1, folder / "rate_by_layer")
        values, rates = ({name: of(name) for name in rows} for of in (scores.values, scores.rates))
        plots.plot_cdfs(values, rates, measure, folder / "cdfs")
        self._draw_first_drop(rates, folder / "drop")
        return results

    def _draw_first_drop(self, rates: dict[str, np.ndarray], stem: Path) -> None:
        """Draw it with two methods' rates: ours and WMMSE if they ran, or else the last named."""
        setup = self.setup
        drop = next(setup.chunks()).take(slice(1))
        problem = setup.to_beamspace_problem(drop)
        beams, positions = problem.beams[0].cpu().numpy(), drop.positions(setup.scenario)
        preferred = dict.fromkeys((TRACKER.name, UNFOLDED.name, WMMSE.name, *reversed(rates)))
        shown = {name: rates[name][0] for name in [n for n in preferred if n in rates][:2]}
        draw_drop(drop, setup.scenario, problem.codebook, beams, shown, positions, stem)
