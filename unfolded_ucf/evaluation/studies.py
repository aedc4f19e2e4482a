"""The engine behind every sweep: each scheme at each value of each varied key."""

import json
from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import replace
from itertools import chain
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from unfolded_ucf.base.errors import FixedByFileError, InputError, UnsupportedError, unknown
from unfolded_ucf.base.settings import PLUGIN_HINT, flatten
from unfolded_ucf.base.terminal import Progress, say
from unfolded_ucf.channels.scenario import Scenario
from unfolded_ucf.evaluation.config import COLUMNS, Evaluation, Study
from unfolded_ucf.evaluation.counting import multiplications_per_row
from unfolded_ucf.evaluation.notices import announce
from unfolded_ucf.evaluation.report import plots, tables
from unfolded_ucf.evaluation.scores import INTERVALS, YARDSTICKS, Scores
from unfolded_ucf.evaluation.scoring import least_ms, score
from unfolded_ucf.evaluation.setup import Inputs, Setup
from unfolded_ucf.evaluation.shortfalls import ClosedFormCheck, study_warnings
from unfolded_ucf.evaluation.study_csv import load_rows, save_rows
from unfolded_ucf.files.formats import find_files
from unfolded_ucf.methods.registry import METHODS
from unfolded_ucf.problem.objectives import SUM_RATE
from unfolded_ucf.runs.results import environment, load_json, save_json
from unfolded_ucf.unfolded.checkpoints import files_of, load_checkpoint

CDF_POINTS = 101
_FIXED = ("run_dir", "overwrite", "plugins", "methods", "study", "replot", "save_precoders")
_OF_METHODS = ("methods", "steps", "checkpoint", "compile", *METHODS)
"""The keys that change a method, and not the problem."""


class Point(NamedTuple):
    """One scheme at one value. `labels` are its first cells in the CSV."""

    labels: dict[str, Any]
    setup: Setup


class Sweep:
    """A study. Building it checks every point and writes nothing; `run` does the work."""

    def __init__(self, config: Evaluation) -> None:
        assert config.study is not None
        self.config, self.study = config, config.study
        self.points: list[Point] = []
        self._files = Inputs()
        self._inputs: dict[str, list[int]] = {}
        self._unsupported: dict[str, UnsupportedError] = {}
        self._yardsticks: dict[str, Scores] = {}
        for point in self._all_points():
            setup = point.setup
            (method,) = setup.methods.values()
            if point.labels["vary"] == "steps" and setup.config.steps != method.depth:
                continue  # past this method's last iteration
            for other in self._wanted_yardsticks():  # which may have no support here
                self._setup(replace(setup.config, methods=(other,)), {})
            if self.study.plot_slots and not setup.in_slots:
                raise InputError("study.plot_slots needs slots: set slots=true")
            announce(setup)
            self.points.append(point)
            self._note_inputs(setup)
        for label, error in self._unsupported.items():
            if not self.points:
                raise error
            say(f"Scheme {label!r} is left out where {error.cause}")
        if not self.points:
            raise InputError("no scheme runs for as many steps as study.vary.steps asks: add 0")

    def outputs(self, folder: Path) -> list[str]:
        """List the files in that folder that this would spoil: none, if it only adds to them."""
        return [] if self._continues(folder) else [f"{self.study.name}.csv"]

    def _continues(self, folder: Path) -> bool:
        """Say whether the folder holds this same study, on the same input files."""
        record = folder / f"{self.study.name}.json"
        if self.config.overwrite or not record.exists():
            return False
        saved = load_json(record, "study")
        saved["config"] = Evaluation.build(saved.get("config")).plain()  # with any newer keys
        return all(saved.get(key) == value for key, value in self._identity().items())

    def run(self, folder: Path) -> list[dict[str, Any]]:
        """Measure the points that are not yet in the CSV, saving each, and plot."""
        path = folder / f"{self.study.name}.csv"
        rows = load_rows(path) if self._continues(folder) and path.exists() else []
        if rows:
            say(f"Keeping the {len(rows)} finished points in {path}")
        else:
            path.unlink(missing_ok=True)
            save_json(path.with_suffix(".json"), "study", self._identity() | environment())
        with Progress(self.study.name, len(self.points), len(rows)) as progress:
            for point in self.points[len(rows) :]:
                rows.append(point.labels | self._measure(point.setup))
                save_rows(path, rows)
                progress.advance()
        if self.study.plot_learned:
            learned = load_checkpoint(self.config.model_path).network.learned()
            plots.plot_learned(learned, folder / f"{self.study.name}_learned")
        return show(path, self.study, folder)

    def _all_points(self) -> Iterator[Point]:
        base = replace(self.config, study=None)
        if base.channels.path is None:
            drawn = {k: v for k, v in self.study.drawn.items() if k not in base.given}
            base = replace(base, scenario=base.scenario | drawn)
        ours, defaults = flatten(self.config.plain()), flatten(Evaluation().plain())
        shown = _panels_and_labels(self._schemes())
        for key, value, varied in self._values():
            if key == "case" and self.config.drops is not None:  # for a quick look at every case
                varied.pop("drops", None)
            for name in varied:
                if ours.get(name) != defaults.get(name):
                    place = f"study.vary.{name}=[...]" if name == key else f"study.beside.{key}"
                    place = "study.cases" if key == "case" else place
                    raise InputError(f"this study varies {name}: set it through {place}")
            for label, scheme in self._schemes().items():
                own = {k: v for k, v in scheme.items() if k not in ("method", "panel", "label")}
                for name in own | varied:
                    if name.split(".")[0] in _FIXED:
                        raise InputError(f"{name} cannot change within a study: set it outside")
                    if name in own and name in varied:
                        raise InputError(f"scheme {label!r} sets {name}, which varies: remove one")
                labels = {
                    "scheme": shown[label][1],
                    "panel": shown[label][0],
                    "method": scheme["method"],
                    "vary": key,
                    "value": value if type(value) in (int, float) else str(value),
                }
                config = base.changed(own | varied | {"methods": [scheme["method"]]})
                try:
                    yield Point(labels, self._setup(config, own | varied))
                except UnsupportedError as error:
                    self._unsupported[label] = error

    def _setup(self, config: Evaluation, changes: Mapping[str, Any]) -> Setup:
        """Set a point up. If it is the study's own key that a file refuses, say that."""
        if "scenario.power_w" in changes and "snr_db" in config.given:
            # The noise stays where it is at the usual power, or the SNR would never change.
            usual_w = self.config.given.get("power_w", Scenario.power_w)
            noise_dbm = Scenario(snr_db=config.given["snr_db"], power_w=usual_w).noise_dbm
            config = config.changed({"scenario.snr_db": None, "scenario.noise_dbm": noise_dbm})
        try:
            return Setup(config, self._files, self.study.drops)
        except FixedByFileError as error:
            if error.key not in changes:
                raise
            raise InputError(
                f"study={self.study.name} sets {error.key}, which {config.channels.path} decides: "
                "run it without channels.path, or choose another study"
            ) from error

    def _values(self) -> list[tuple[str, Any, dict[str, Any]]]:
        """List, along the x axes, what varies, its value, and the keys which that sets."""
        found = []
        for key, values in flatten(self.study.vary).items():
            if values is not None and not (isinstance(values, list) and values):
                raise InputError(f"study.vary.{key} must be a list of values, not {values!r}")
            found += [(key, x, self.study.keys_beside(key) | {key: x}) for x in values or ()]
        cases = self.study.cases.items()
        found += [("case", label, flatten(keys)) for label, keys in cases if keys is not None]
        if not found:
            raise InputError("study.vary is empty: give a key and its values, as in steps: [0, 5]")
        return found

    def _schemes(self) -> dict[str, dict[str, Any]]:
        """Return the study's schemes for the chosen methods, and a plain one for any other."""
        schemes = {}
        for label, scheme in self.study.schemes.items():
            if scheme is None:
                continue
            schemes[label] = flatten(scheme if isinstance(scheme, Mapping) else {"method": scheme})
            if (method := schemes[label].get("method")) not in list(METHODS):
                raise unknown(f"method of scheme {label!r},", method, METHODS, PLUGIN_HINT)
        if schemes and not self.config.methods:
            return schemes
        chosen: dict[str, dict[str, Any]] = {}
        for name in self.config.chosen_methods:
            own = {label: scheme for label, scheme in schemes.items() if scheme["method"] == name}
            chosen |= own or {name: {"method": name}}
        return chosen

    def _measure(self, setup: Setup) -> dict[str, Any]:
        ((name, method),) = setup.methods.items()
        setup.use_threads()
        wanted = self.study.x + self.study.y
        check = ClosedFormCheck(setup)
        if name in YARDSTICKS:
            scores = self._yardstick(name, setup.config)
        else:
            scores = score(setup, on_result=check.add)
        for other in self._wanted_yardsticks():  # the best is the best for the real radio
            yardstick = self._yardstick(other, replace(setup.config, aware=True))
            scores = replace(scores, methods=yardstick.methods | scores.methods)
        figures, columns = scores.summary(name), (*chain(*INTERVALS.items()), *COLUMNS)
        row: dict[str, Any] = {key: figures.get(key) for key in columns}
        if self.study.plot_cdfs:
            shares = np.nanquantile(scores.rates(name), np.linspace(0, 1, CDF_POINTS))
            row["user_rate_quantiles"] = " ".join(f"{rate:.4g}" for rate in shares)
        if self.study.plot_slots:
            row["sum_rate_by_slot"] = " ".join(f"{x:.4g}" for x in scores.by_slot(name).mean(1))
        if "multiplications" in wanted and not (
            method.uses_feedback or method.keeps_mean_power or setup.hardening
        ):
            known = setup.to_beamspace_problem(next(setup.chunks())).known
            each_row = multiplications_per_row(method, known)
            row["multiplications"] = setup.scenario.rows_per_drop * each_row
        if "ms_per_drop" in wanted:
            row["ms_per_drop"] = least_ms(setup, method, row["ms_per_drop"], self.study.rounds - 1)
        row |= check.cells(name, scores)
        return row | {"drops": len(setup.drop_set), "engine": scores.methods[name].engine}

    def _wanted_yardsticks(self) -> list[str]:
        return [name for name in YARDSTICKS if f"percent_of_{name}" in self.study.x + self.study.y]

    def _yardstick(self, name: str, config: Evaluation) -> Scores:
        """Score a yardstick on a point's problem, once for all points that pose that problem."""
        values = config.plain()
        key = name + json.dumps({k: v for k, v in values.items() if k not in _OF_METHODS})
        if key not in self._yardsticks:
            self._yardsticks[key] = score(self._setup(replace(config, methods=(name,)), {}))
        return self._yardsticks[key]

    def _note_inputs(self, setup: Setup) -> None:
        paths = find_files(setup.file.path) if setup.file else []
        if setup.config.checkpoint:
            paths += files_of(setup.config.model_path)
        for path in paths + [Path(name) for name in self.config.plugins if Path(name).is_file()]:
            self._inputs[str(path)] = [path.stat().st_size, path.stat().st_mtime_ns]

    def _identity(self) -> dict[str, Any]:
        config = replace(self.config, run_dir=None, overwrite=False)
        return {"config": config.plain(), "inputs": self._inputs}


def _panels_and_labels(schemes: dict[str, dict[str, Any]]) -> dict[str, tuple[str, str]]:
    """Give each scheme its panel and its label. Its own key stands in, or tells twins apart."""
    found = {}
    for key, scheme in schemes.items():
        panel, label = ("" if (x := scheme.get(n)) is None else str(x) for n in ("panel", "label"))
        found[key] = panel, label or key or scheme["method"]
    while twins := {pair for pair, count in Counter(found.values()).items() if count > 1}:
        found = {k: (x[0], f"{x[1]} ({k})") if x in twins else x for k, x in found.items()}
    return found


def load_study(path: Path) -> Study:
    """Read the study that wrote a CSV, from the JSON beside it."""
    load_rows(path)  # so that a wrong path is reported as such
    return Study.build(load_json(path.with_suffix(".json"), "study")["config"]["study"])


def show(path: Path, study: Study, folder: Path) -> list[dict[str, Any]]:
    """Print and plot the saved figures, so that what is shown is what was saved."""
    rows = load_rows(path)
    if study.kind == "speed":
        measure = load_json(path.with_suffix(".json"), "study").get("measure", SUM_RATE.label)
        plots.plot_speed(rows, measure, folder / study.name)
        return rows
    if study.kind == "hunt":
        tables.print_hunt(rows)
        return rows
    for key in dict.fromkeys(row["vary"] for row in rows):
        shown = [row for row in rows if row["vary"] == key]
        values = list(dict.fromkeys(row["value"] for row in shown))
        for column in (*(x for x in study.x if x.endswith("rate")), *study.y):
            cells: dict[tuple[str, ...], dict[Any, str]] = {}
            for row in shown:
                figure = row[column]
                form = ".2f" if "rate" in column or "percent" in column else ".3g"
                text = "" if figure is None else f"{figure:{form}}"
                scheme = row["panel"], row["scheme"], row["method"]
                cells.setdefault(scheme, {})[row["value"]] = text
            beside = (f", {name}={x}" for name, x in study.keys_beside(key).items())
            say(f"\n{COLUMNS[column]}{''.join(beside)}")
            header = [key, *(f"{v:g}" if isinstance(v, float) else str(v) for v in values)]
            lines = [
                [f"{panel} {label}".strip(), *(line.get(v, "") for v in values)]
                for (panel, label, _), line in cells.items()
            ]
            if key == "case":  # many long names read better down the side
                header, *lines = map(list, zip(header, *lines, strict=True))
            tables.print_table(header, lines)
        for warning in study_warnings(shown):
            say(warning)
    used = dict.fromkeys(row["method"] for row in rows)
    if names := [name for name in used if name in METHODS and METHODS[name].keeps_mean_power]:
        say(tables.mean_power_note(names))
    plots.plot_sweep(study, rows, folder / study.name)
    if study.plot_cdfs:
        plots.plot_sweep_cdfs(rows, folder / f"{study.name}_cdfs")
    return rows
