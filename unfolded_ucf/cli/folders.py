"""Run folders. A run never writes over another's files unless it is told to."""

import os
import re
import tempfile
import time
from collections.abc import Callable, Iterable
from itertools import count
from pathlib import Path

import yaml
from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode

from unfolded_ucf.base.errors import InputError
from unfolded_ucf.base.storage import in_use, replacing, writing
from unfolded_ucf.runs.job import Job
from unfolded_ucf.training.slurm import job_id

_PACKAGE = Path(__file__).parents[1]
CONF = _PACKAGE / "conf" if (_PACKAGE / "conf").is_dir() else _PACKAGE.parent / "conf"
"""A wheel has the configs inside the package, and a checkout has them beside it."""


def in_sweep() -> bool:
    """Tell whether this job is part of a `--multirun`."""
    return HydraConfig.get().mode == RunMode.MULTIRUN


def sweep_overrides(name: str, overrides: list[str]) -> list[str]:
    """Make `run_dir` the sweep's folder. Each job then gets a numbered folder in it."""
    given = [o.partition("=")[2] for o in overrides if o.startswith("run_dir=")]
    if given and (in_quotes := re.fullmatch(r"""(['"])(.*)\1""", given[-1])):
        given.append(in_quotes[2].replace("\\" + in_quotes[1], in_quotes[1]))
    folder = given[-1] if given else f"outputs/{name}-sweep-{_stamp()}-{os.getpid()}"
    if "${" in folder or "," in folder:
        raise InputError(
            "with --multirun, run_dir is the sweep's: name the jobs' with hydra.sweep.subdir"
        )
    return [f"hydra.sweep.dir={quoted(str(Path(folder).expanduser()))}"]


def quoted(text: str) -> str:
    """Quote any text for Hydra, in whose grammar a backslash escapes only before a quote."""
    return "'" + re.sub(r"(\\*)('|$)", lambda m: 2 * m[1] + "\\'" * len(m[2]), text) + "'"


def chosen_folder(config: Job) -> Path | None:
    """Return the folder that the user or the sweep chose for this run, if any."""
    if in_sweep():
        return Path(HydraConfig.get().runtime.output_dir)
    return None if config.run_dir is None else Path(config.run_dir).expanduser()


def claim(name: str, config: Job, outputs: Callable[[Path], Iterable[str]]) -> Path:
    """Make the run's folder, unless a file in it matches one of the globs that `outputs` gives."""
    folder = chosen_folder(config)
    if folder is None:
        return _fresh(name)
    there = [path for pattern in outputs(folder) for path in sorted(folder.glob(pattern))]
    if there and not config.overwrite:
        raise InputError(
            f"{there[0]} is from an earlier run: choose another run_dir, or set overwrite=true"
        )
    for path in filter(Path.is_file, there if os.name == "nt" else ()):
        try:  # now, and not after the work
            path.open("ab").close()
        except PermissionError as error:
            raise InputError(f"{in_use(path)}, or choose another run_dir") from error
    return made_writable(folder)


def made_writable(folder: Path) -> Path:
    """Make the folder, and find out now if it cannot be written."""
    with writing(folder):
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    return folder


def folders_of_job(name: str) -> list[Path]:
    """List the default folders of this SLURM job's runs and sweeps, the newest first."""
    pattern = f"{name}-*-job{job_id()}*"
    found = [*Path("outputs").glob(pattern), *Path("outputs").glob(f"{pattern}/*")]
    return sorted(found, reverse=True)


def save_config(path: Path, values: dict[str, object]) -> None:
    """Write the resolved config, so that `--config-dir` and `--config-name` can run it again."""
    portable = values | {"run_dir": None, "overwrite": False}
    with replacing(path) as file:
        file.write(yaml.safe_dump(portable, sort_keys=False, allow_unicode=True).encode())


def _fresh(name: str) -> Path:
    folder = stem = Path("outputs") / f"{name}-{_stamp()}"
    with writing(stem):
        stem.parent.mkdir(exist_ok=True)
        for attempt in count(2):
            try:
                folder.mkdir()
                break
            except FileExistsError:
                folder = Path(f"{stem}-{attempt}")
    return folder


def _stamp() -> str:
    return time.strftime("%Y%m%d-%H%M%S") + (f"-job{job_id()}" if job_id() else "")
