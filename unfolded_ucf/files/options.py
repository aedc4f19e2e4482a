"""The `channels.*` keys."""

from dataclasses import dataclass

from unfolded_ucf.base import limits
from unfolded_ucf.base.errors import InputError
from unfolded_ucf.base.settings import Settings, among, within
from unfolded_ucf.channels.randomness import SPLITS
from unfolded_ucf.files.axes import AXES, MASK_AXES, check_names, factors
from unfolded_ucf.files.presets import NO_PRESET, PRESETS, Preset


@dataclass(frozen=True, kw_only=True)
class FileOptions(Settings):
    """Which file to read, and how. docs/files.md explains each key."""

    section = "channels."

    path: str | None = None
    preset: str | None = among(None, PRESETS)
    key: str | None = None
    imag_key: str | None = None
    serving_key: str | None = None
    weights_key: str | None = None
    estimate_key: str | None = None
    error_key: str | None = None
    variance_key: str | None = None
    power_key: str | None = None
    noise_key: str | None = None
    axes: tuple[str, ...] | None = None
    serving_axes: tuple[str, ...] | None = None
    weights_axes: tuple[str, ...] | None = None
    error_axes: tuple[str, ...] | None = None
    subcarriers_as_drops: bool = False
    times_as_drops: bool | None = None
    variance_axes: tuple[str, ...] | None = None
    power_axes: tuple[str, ...] | None = None
    noise_axes: tuple[str, ...] | None = None
    sample_users: int | None = within(None, 1, limits.USERS)
    conjugate: bool | None = None
    subcarriers: int | None = within(None, 1, 10**6)
    split: str = among("all", ("all", *SPLITS))
    held_out: float = within(0.15, 0.001, 0.45)

    def check(self) -> None:
        for key in (key for key in vars(self) if key.endswith("axes")):
            known = AXES if key in ("axes", "error_axes", "variance_axes") else MASK_AXES
            check_names(getattr(self, key) or (), f"channels.{key}", known)
        if self.path is None:
            for key, value in self.plain().items():
                if value != getattr(FileOptions, key):
                    raise InputError(f"channels.{key} describes a file: set channels.path too")
        has_paths = "path" in factors(self.axes or ())
        if self.preset == "deepmimo" and not self.subcarriers and not has_paths:
            raise InputError(
                "DeepMIMO scales OFDM channels by 1/√subcarriers: set channels.subcarriers to its "
                "total number of subcarriers to undo that, or to 1 to take them as they are; "
                "for its time-domain channels, use channels.preset=deepmimo_paths"
            )
        if self.error_key and not self.estimate_key:
            fix = "set channels.estimate_key too"
            raise InputError(f"channels.error_key is the error of estimates: {fix}")

    @property
    def tool(self) -> Preset:
        """The preset that `preset` names, or one that sets nothing."""
        return PRESETS.get(self.preset or "", NO_PRESET)

    def split_range(self, split: str, count: int) -> range:
        """Return the consecutive numbers that a split gets of `count` drops or users."""
        held = max(1, round(self.held_out * count))
        first, second = count - 2 * held, count - held
        ends = {"train": (0, first), "validation": (first, second), "test": (second, count)}
        return range(*ends.get(split, (0, count)))
