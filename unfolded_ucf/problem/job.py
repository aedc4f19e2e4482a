"""The settings that training and evaluation share: which drops, which beams, and where."""

from dataclasses import dataclass, field, fields
from typing import Any

import torch

from unfolded_ucf.base import limits
from unfolded_ucf.base.errors import InputError, first_line, unknown
from unfolded_ucf.base.settings import Settings, among, within
from unfolded_ucf.base.storage import VERSIONS, check_version
from unfolded_ucf.beams.selection import BeamRule
from unfolded_ucf.channels.estimation import Pilots
from unfolded_ucf.channels.scenario import Scenario
from unfolded_ucf.files.channel_file import ChannelFile, Channels
from unfolded_ucf.problem.problem import SIGNALS

_SCENARIO_KEYS = [key.name for key in fields(Scenario)]


@dataclass(frozen=True, kw_only=True)
class Job(Settings):
    """`scenario` holds None for each key left unset: a file, a mixture or a default decides it."""

    format_version: int = VERSIONS["config"]
    run_dir: str | None = None
    overwrite: bool = False
    seed: int = within(0, 0, limits.SEED)
    signal: str = among("coherent", SIGNALS)
    device: str = "cpu"
    compile: bool | None = None
    plugins: tuple[str, ...] = ()
    scenario: dict[str, Any] = field(default_factory=lambda: dict.fromkeys(_SCENARIO_KEYS))
    channels: Channels = Channels()
    beams: BeamRule = BeamRule()
    pilots: Pilots = Pilots()

    def check(self) -> None:
        check_version(self.format_version, "config", "the config")
        for key, value in self.scenario.items():
            if key not in _SCENARIO_KEYS:
                raise unknown("key", f"scenario.{key}", (f"scenario.{k}" for k in _SCENARIO_KEYS))
            if value is not None:
                Scenario.check_one(key, value)

    @property
    def given(self) -> dict[str, Any]:
        """The scenario keys that were set."""
        return {key: value for key, value in self.scenario.items() if value is not None}

    def open_channels(self) -> ChannelFile | None:
        """The channel file, if there is one."""
        return None if self.channels.path is None else ChannelFile(self.channels, self.given)


def find_device(name: str | torch.device) -> torch.device:
    """The device of that name, if this machine has it."""
    try:
        device = torch.device(name)
        torch.zeros(1, dtype=torch.complex128, device=device).cpu()
    except (RuntimeError, AssertionError, TypeError, ImportError) as error:
        raise InputError(f"device={name} is not usable ({first_line(error)}): use cpu") from error
    return device
