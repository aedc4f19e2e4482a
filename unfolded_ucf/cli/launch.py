"""What both commands share: handing over to Hydra, and turning each failure into one line."""

import os
import re
import signal
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any, NoReturn

import hydra
import yaml
from hydra.core.config_store import ConfigStore
from hydra.errors import HydraException
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from unfolded_ucf.base.errors import InputError
from unfolded_ucf.base.terminal import shell_word, survive_any_encoding
from unfolded_ucf.cli.folders import CONF, in_sweep, quoted, sweep_overrides
from unfolded_ucf.cli.mistakes import explain
from unfolded_ucf.cli.output import complain, tidy_output
from unfolded_ucf.library.plugins import load_plugins
from unfolded_ucf.runs.job import Job

_TEXT_KEYS = re.compile(
    r"\+*(run_dir|checkpoint|resume|init|replot|study\.earlier|channels\.(path|\w*key))"
)
# Hydra would otherwise make a folder and a log of its own before we have checked anything.
_QUIET_HYDRA = (
    *("hydra.run.dir=.", "hydra.output_subdir=null"),
    *("hydra/job_logging=none", "hydra/hydra_logging=none"),
)
_MISTAKES = (InputError, OSError, OmegaConfBaseException)
_CONFIG_ERRORS = (*_MISTAKES, HydraException, yaml.YAMLError, UnicodeDecodeError)


def launch(name: str, defaults: dict[str, Any], task: Callable[[dict[str, Any]], None]) -> None:
    """Compose `conf/<name>.yaml` over `defaults`, and run `task` once for each job."""
    original = list(sys.argv)
    survive_any_encoding()
    if {"-h", "--help"} & set(original):
        print((CONF / f"{name}.help.txt").read_text(encoding="utf-8"), end="")
        return
    ConfigStore.instance().store(f"{name}_defaults", defaults)
    os.environ["HYDRA_FULL_ERROR"] = "1"  # let exceptions reach us

    def job(composed: DictConfig) -> None:
        sys.argv = original  # Lightning starts its other processes from sys.argv
        tidy_output()
        try:
            values: Any = OmegaConf.to_container(composed, resolve=True, throw_on_missing=True)
            load_plugins(Job.check_one("plugins", values.get("plugins", ())))
            task(values)
        except _MISTAKES as error:
            if in_sweep():
                raise  # Hydra lets the other jobs finish, and says which one this was
            fail(explain(error, defaults))

    try:
        sys.argv = [original[0], *_for_hydra(name, original[1:])]
        hydra.main(str(CONF), name, version_base="1.3")(job)()
    except KeyboardInterrupt:
        fail("interrupted", 128 + signal.SIGINT)
    except (ValueError, *_CONFIG_ERRORS) as error:
        if sys.argv is original and not isinstance(error, _CONFIG_ERRORS):
            raise  # any other ValueError from a job is not the config's fault
        fail(explain(error, defaults))
    finally:
        sys.argv = original


def fail(message: str, status: int = 2) -> NoReturn:
    """Print one line on standard error, and exit with that status."""
    complain("error", " ".join(message.splitlines()))
    sys.exit(status)


def program(name: str) -> str:
    """Spell a program of this Python's environment, with its folder unless that is active."""
    if sys.prefix == sys.base_prefix or "VIRTUAL_ENV" in os.environ:
        return name
    path = str(Path(sys.executable).with_name(name)).removeprefix(f"{Path.cwd()}{os.sep}")
    return shell_word(path) if " " in path else path


def command_name(name: str) -> str:
    """Spell the command `name` in the way in which the user called the present one."""
    if (script := Path(sys.argv[0])).suffix == ".py":
        return f"{program('python')} {shell_word(str(script.with_name(name + '.py')))}"
    return f"ucf-{name}"


def _for_hydra(name: str, arguments: list[str]) -> list[str]:
    """Order the arguments for Hydra: our own overrides, then the user's, then the flags."""
    arguments = [*map(_without_stray_quote, arguments)] if os.name == "nt" else arguments
    overrides = [a for a in arguments if re.match(r"~|[^-].*=", a)]
    flags = [a for a in arguments if a not in overrides]
    sweep = bool({"-m", "--multirun"} & set(flags))
    ours = [*_QUIET_HYDRA, *(sweep_overrides(name, overrides) if sweep else ())]
    return [*ours, *(_quoted_override(override, sweep) for override in overrides), *flags]


def _without_stray_quote(argument: str) -> str:
    """Mend a quoted path that ended in a backslash, which Windows has taken to escape the quote."""
    if argument.count('"') == 1 and not argument.endswith('"'):
        path = argument.partition('"')[0]
        raise InputError(f"{path} has a backslash before the closing quote: remove that backslash")
    return argument.removesuffix('"') if argument.count('"') == 1 else argument


def _quoted_override(override: str, sweep: bool) -> str:
    """Quote an override for Hydra, which refuses accents in a path, and reads 007 as 7."""
    key, _, value = override.partition("=")
    if key.lstrip("+") == "experiment":  # so that its file needs no @package header
        return f"experiment@_global_={value}"
    is_quoted = re.fullmatch(r"""['"].*['"]|\[['"].*""", value)
    if is_quoted or value in ("null", "[]") or (sweep and "," in value):
        return override
    if key == "plugins":
        return f"{key}=[{','.join(quoted(item.strip()) for item in value.strip('[]').split(','))}]"
    return f"{key}={quoted(value)}" if _TEXT_KEYS.fullmatch(key) and value else override
