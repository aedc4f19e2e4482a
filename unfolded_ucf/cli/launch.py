"""What both commands share: handing over to Hydra, and turning each failure into one line."""

import logging
import os
import re
import signal
import sys
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NoReturn

import hydra
import yaml
from hydra.core.config_store import ConfigStore
from hydra.errors import HydraException, MissingConfigException, OverrideParseException
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from unfolded_ucf.base.errors import InputError, InputWarning, first_line, unknown
from unfolded_ucf.base.settings import flatten
from unfolded_ucf.base.terminal import printable
from unfolded_ucf.cli.folders import in_sweep, sweep_overrides
from unfolded_ucf.library.plugins import load_plugins
from unfolded_ucf.problem.job import Job

_PACKAGE = Path(__file__).parents[1]
CONF = _PACKAGE / "conf" if (_PACKAGE / "conf").is_dir() else _PACKAGE.parent / "conf"
"""A wheel has the configs inside the package, and a checkout has them beside it."""

_TEXT_KEYS = re.compile(r"\+*(run_dir|checkpoint|resume|init|replot|channels\.(path|\w*key))")
# Hydra would otherwise make a folder and a log of its own before we have checked anything.
_QUIET_HYDRA = (
    *("hydra.run.dir=.", "hydra.output_subdir=null"),
    *("hydra/job_logging=none", "hydra/hydra_logging=none"),
)
_CONFIG_ERRORS = (HydraException, OmegaConfBaseException, yaml.YAMLError, UnicodeDecodeError)


def launch(name: str, defaults: dict[str, Any], task: Callable[[dict[str, Any]], None]) -> None:
    """Compose `conf/<name>.yaml` over `defaults`, and run `task` once for each job."""
    original = list(sys.argv)
    if {"-h", "--help"} & set(original):
        print((CONF / f"{name}.help.txt").read_text(encoding="utf-8"), end="")
        return
    ConfigStore.instance().store(f"{name}_defaults", defaults)
    os.environ["HYDRA_FULL_ERROR"] = "1"  # let exceptions reach us

    def job(composed: DictConfig) -> None:
        sys.argv = original  # Lightning starts its other processes from sys.argv
        _tidy_output()
        try:
            values = _resolved(composed, defaults)
            load_plugins(Job.check_one("plugins", values.get("plugins", ())))
            task(values)
        except (InputError, OSError) as error:
            if in_sweep():
                raise  # Hydra lets the other jobs finish, and says which one this was
            fail(_explain(error, defaults))

    try:
        sys.argv = [original[0], *_for_hydra(name, original[1:])]
        hydra.main(str(CONF), name, version_base="1.3")(job)()
    except KeyboardInterrupt:
        fail("interrupted", 128 + signal.SIGINT)
    except (InputError, OSError, *_CONFIG_ERRORS) as error:
        fail(_explain(error, defaults))
    except ValueError as error:
        if sys.argv is original:
            raise  # from a job, so not the config's fault
        fail(_explain(error, defaults))
    finally:
        sys.argv = original


def _resolved(composed: DictConfig, defaults: dict[str, Any]) -> dict[str, Any]:
    try:
        values: Any = OmegaConf.to_container(composed, resolve=True, throw_on_missing=True)
    except OmegaConfBaseException as error:
        raise InputError(_explain(error, defaults)) from error
    return values


def fail(message: str, status: int = 2) -> NoReturn:
    """One line on standard error, and a non-zero exit."""
    print("error:", printable(" ".join(message.splitlines())), file=sys.stderr, flush=True)
    sys.exit(status)


def command_name(name: str) -> str:
    """How to call the command `name`, in the way that the user called this one."""
    script = Path(sys.argv[0])
    if script.suffix == ".py":
        inside = sys.prefix != sys.base_prefix and "VIRTUAL_ENV" not in os.environ
        python = sys.executable.removeprefix(f"{Path.cwd()}{os.sep}") if inside else "python"
        return f"{python} {script.with_name(name + '.py')}"
    return f"ucf-{name}"


def _for_hydra(name: str, arguments: list[str]) -> list[str]:
    """Overrides, with paths quoted and our own added; then the flags."""
    overrides = [a for a in arguments if re.match(r"~|[^-].*=", a)]
    flags = [a for a in arguments if a not in overrides]
    sweep = bool({"-m", "--multirun"} & set(flags))
    ours = [*_QUIET_HYDRA, *(sweep_overrides(name, overrides) if sweep else ())]
    return [*ours, *map(partial(_spelt_out, sweep=sweep), overrides), *flags]


def _spelt_out(override: str, sweep: bool) -> str:
    """An override as Hydra needs it: its grammar refuses accents in a path, and reads 007 as 7."""
    key, _, value = override.partition("=")
    if key.lstrip("+") == "experiment":  # so that its file needs no @package header
        return f"experiment@_global_={value}"
    if "'" in value[:2] or '"' in value[:2] or value in ("null", "[]") or (sweep and "," in value):
        return override
    if key == "plugins":
        return f"{key}=[{','.join(_quote(item.strip()) for item in value.strip('[]').split(','))}]"
    return f"{key}={_quote(value)}" if _TEXT_KEYS.fullmatch(key) and value else override


def _quote(text: str) -> str:
    return "'" + text.replace("'", "\\'") + "'"


def _explain(error: Exception, defaults: dict[str, Any]) -> str:
    """Hydra's and YAML's complaints, as a cause and a fix."""
    text = " ".join(str(error).split())
    if isinstance(error, InputError):
        return str(error)
    if isinstance(error, MissingConfigException) and error.options:
        group, _, choice = str(error.missing_cfg_file).rpartition("/")
        return str(unknown(group, choice, error.options, "; or add a folder with --config-dir"))
    if match := re.match(r"Could not override '([^']+)'", text):
        groups = [folder.name for folder in CONF.iterdir() if folder.is_dir()]
        keys = [*flatten(defaults), *groups]
        if match[1].startswith(("study.vary.", "study.cases.", "study.schemes.", "mix.parts.")):
            return f"{match[1]} is not set yet: put a + in front to add it"
        if match[1] not in keys:
            return str(unknown("key", match[1], keys)).partition(" Known:")[0] + " See --help"
    if isinstance(error, OverrideParseException):
        return (
            f"cannot read the override {error.override!r}: write key=value, or key=[a,b] for a list"
        )
    if isinstance(error, UnicodeDecodeError):
        return "a YAML file of this config is not UTF-8: save it as UTF-8"
    if isinstance(error, yaml.YAMLError):
        return f"invalid YAML: {text}"
    if text.startswith("Ambiguous value"):
        return f"{first_line(error)}: write a list as key=[a,b], or sweep with --multirun"
    if isinstance(error, OSError) and error.errno:
        return f"{text}: check that path, and that the disk has room"
    return f"bad config: {text.partition('Config search path')[0][:300]}"


def _tidy_output() -> None:
    """Our warnings as single lines, each once, and none of Lightning's advertisements."""
    shown: set[str] = set()

    def show(message: Warning | str, category: type[Warning], *_: Any, **__: Any) -> None:
        if str(message) not in shown:
            shown.add(str(message))
            print("warning:", printable(str(message)), file=sys.stderr, flush=True)

    warnings.showwarning = show
    warnings.simplefilter("always", InputWarning)
    warnings.filterwarnings("ignore", module=r"lightning\.")
    warnings.filterwarnings("ignore", category=FutureWarning, module=r"torch\.")
    logging.disable(logging.INFO)
