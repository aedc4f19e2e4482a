"""The settings that training and evaluation share: which drops, which beams, and where."""

from collections.abc import Callable
from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import Any

from unfolded_ucf.base import limits
from unfolded_ucf.base.errors import InputError, unknown
from unfolded_ucf.base.settings import PLUGIN_HINT, Settings, among, within
from unfolded_ucf.base.storage import VERSIONS, check_version
from unfolded_ucf.beams.selection import BeamRule
from unfolded_ucf.channels.estimation import Pilots
from unfolded_ucf.channels.scenario import Scenario
from unfolded_ucf.files.channel_file import ChannelFile, Demand
from unfolded_ucf.files.formats import open_file
from unfolded_ucf.files.options import FileOptions
from unfolded_ucf.files.stored import Contents
from unfolded_ucf.problem.downlink import SIGNALS
from unfolded_ucf.problem.hardening import BOUNDS, INSTANTANEOUS
from unfolded_ucf.problem.objectives import OBJECTIVES, SUM_RATE
from unfolded_ucf.tracking.feedback import FeedbackLink

_SCENARIO_KEYS = [key.name for key in fields(Scenario)]


@dataclass(frozen=True, kw_only=True)
class Job(Settings):
    """`scenario` holds None for each key left unset: a file, a mixture or a default decides it."""

    format_version: int = VERSIONS["config"]
    """The version of the format of a saved config."""
    run_dir: str | None = None
    """The folder for the run's files. Unset, it is a new one under `outputs/`."""
    overwrite: bool = False
    """Whether to write over an earlier run's files."""
    seed: int = within(0, 0, limits.SEED)
    """The seed of the drops, and of a new network's parameters."""
    signal: str = among("coherent", SIGNALS)
    """Whether a cluster's APs add up in amplitude, or only in power."""
    objective: str = among(SUM_RATE.name, OBJECTIVES, hint=PLUGIN_HINT)
    """What is maximised, and what all comparisons go by."""
    bound: str = among(INSTANTANEOUS, BOUNDS)
    """Under `hardening`, users know only their mean gain over a drop's times."""
    device: str = "cpu"
    """Where torch computes, such as `cuda`. It must have float64."""
    compile: bool | None = None
    """False keeps to eager torch. Unset allows the kernel, and true `torch.compile` too."""
    plugins: tuple[str, ...] = ()
    """The files or modules that register your own precoders, layers and so on."""
    scenario: dict[str, Any] = field(default_factory=lambda: dict.fromkeys(_SCENARIO_KEYS))
    channels: FileOptions = FileOptions()
    beams: BeamRule = BeamRule()
    pilots: Pilots = Pilots()
    feedback: FeedbackLink = FeedbackLink()

    def check(self) -> None:
        check_version(self.format_version, "config", "the config")
        for key, value in self.scenario.items():
            if key not in _SCENARIO_KEYS:
                raise unknown("key", f"scenario.{key}", (f"scenario.{k}" for k in _SCENARIO_KEYS))
            if value is not None:
                self.scenario[key] = Scenario.check_one(key, value)
        by_pilot = self.scenario.get("cluster") == "by_pilot"
        uses_count = self.scenario.get("coherence_symbols") or by_pilot
        if self.pilots.count and not (self.pilots.power_w or uses_count):
            raise InputError("pilots.count has no effect by itself: set pilots.power_w too")
        if self.channels.estimate_key and self.pilots.power_w:
            raise InputError(
                "channels.estimate_key and pilots.power_w both give estimates: set one"
            )

    @property
    def given(self) -> dict[str, Any]:
        """Return the scenario keys that the user has set."""
        given = {key: value for key, value in self.scenario.items() if value is not None}
        return given | self.beams.scenario_keys

    def open_channels(
        self, demand: Demand, opener: Callable[[Path], Contents] = open_file
    ) -> ChannelFile | None:
        """Open the channel file, if there is one. `opener` may be a cached `open_file`."""
        if self.channels.path is None:
            return None
        return ChannelFile(self.channels, self.given, demand, opener)
