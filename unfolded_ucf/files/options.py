"""The `channels.*` keys."""

from dataclasses import dataclass

from unfolded_ucf.base.errors import InputError
from unfolded_ucf.base.settings import Settings, among, within
from unfolded_ucf.channels.randomness import SPLITS
from unfolded_ucf.files.layout import AXES
from unfolded_ucf.files.presets import PRESETS


@dataclass(frozen=True, kw_only=True)
class FileOptions(Settings):
    """Which file to read, and how. docs/own-channels.md explains each key."""

    section = "channels."

    path: str | None = None
    preset: str | None = among(None, PRESETS)
    key: str | None = None
    imag_key: str | None = None
    serving_key: str | None = None
    weights_key: str | None = None
    axes: tuple[str, ...] | None = among(None, AXES)
    conjugate: bool | None = None
    subcarriers: int | None = within(None, 1, 10**6)
    split: str = among("all", ("all", *SPLITS))
    held_out: float = within(0.15, 0.001, 0.45)

    def check(self) -> None:
        if self.path is None:
            for key, value in self.plain().items():
                if value != getattr(FileOptions, key):
                    raise InputError(f"channels.{key} describes a file: set channels.path too")
        if self.preset == "deepmimo" and self.subcarriers is None:
            raise InputError(
                "DeepMIMO scales OFDM channels by 1/√subcarriers: set channels.subcarriers to its "
                "total number of subcarriers to undo that, or to 1 to take them as they are"
            )
