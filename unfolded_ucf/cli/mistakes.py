"""Hydra's and YAML's complaints, as one line with a cause and a fix."""

import re
import sys
from itertools import pairwise
from pathlib import Path
from typing import Any

import yaml
from hydra.errors import MissingConfigException, OverrideParseException

from unfolded_ucf.base.errors import InputError, did_you_mean, first_line, unknown
from unfolded_ucf.base.settings import flatten
from unfolded_ucf.cli.folders import CONF


def explain(error: Exception, defaults: dict[str, Any]) -> str:
    """Put an error into one line. `defaults` is the command's whole config."""
    text = " ".join((str(error) or str(error.__cause__ or error.__context__)).split())
    if isinstance(error, InputError):
        return str(error)
    if isinstance(error, MissingConfigException):
        name = str(error.missing_cfg_file).removesuffix(".yaml").removesuffix(".yml")
        misnamed = (file for file in _own_files() if file.suffix != ".yaml")
        if file := next((f for f in misnamed if f.with_suffix("").match(name)), None):
            return f"Hydra finds only files that end in .yaml: rename {file} to {file.stem}.yaml"
        if error.options:
            group, _, choice = str(error.missing_cfg_file).rpartition("/")
            return str(unknown(group, choice, error.options, "; or add a folder with --config-dir"))
    if match := re.match(r"Could not override '([^']+)'", text):
        groups = [folder.name for folder in CONF.iterdir() if folder.is_dir()]
        keys = [*flatten(defaults), *groups]
        if match[1].startswith(("study.vary.", "study.cases.", "study.schemes.", "mix.parts.")):
            return f"{match[1]} is not set yet: put a + in front to add it"
        if match[1].startswith("experiment@"):
            return "experiment= is for training: give a study, or the keys themselves"
        if match[1] == "model" and "checkpoint" in keys:
            return "model= is for training: to evaluate a model, give checkpoint=NAME or a path"
        if match[1] not in keys:
            return did_you_mean("key", match[1], keys) + " See --help"
    if isinstance(error, OverrideParseException):
        fix = "write key=value, or key=[a,b] for a list"
        return f"cannot read the override {error.override!r}: {fix}"
    if isinstance(error, UnicodeDecodeError):
        return f"{_undecodable_file(error.object[:256])} is not UTF-8: save it as UTF-8"
    if isinstance(error, yaml.YAMLError):
        return f"invalid YAML: {text}"
    if text.startswith("Ambiguous value"):
        return f"{first_line(error)}: write a list as key=[a,b], or sweep with --multirun"
    if isinstance(error, OSError) and error.errno:
        return f"{text}: check that path, and that the disk has room"
    return f"bad config: {text.partition('Config search path')[0][:300]}"


def _own_files() -> list[Path]:
    """List the YAML files in our config folder, and in those that the command line adds."""
    words = [part for word in sys.argv for part in word.split("=", 1)]
    flags = ("--config-dir", "-cd", "--config-path", "-cp")
    folders = [*(Path(folder) for flag, folder in pairwise(words) if flag in flags), CONF]
    depths = "*", "*/*", "*/*/*"
    files = (file for folder in folders for depth in depths for file in folder.glob(depth))
    return [file for file in files if file.suffix.lower() in (".yaml", ".yml") and file.is_file()]


def _undecodable_file(part: bytes) -> str:
    """Name the file that holds these bytes and is not UTF-8. Those in the command go first."""
    command = " ".join([*sys.argv, ""])
    for file in sorted(_own_files(), key=lambda file: f"={file.stem} " not in command):
        contents = file.read_bytes()
        if part in contents and contents.decode(errors="ignore").encode() != contents:
            return str(file)
    return "a YAML file of this config"
