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
    """Which file to read, and how."""

    section = "channels."

    path: str | None = None
    """A file, or a pattern of files such as `bs*.npy`."""
    preset: str | None = among(None, PRESETS)
    """The tool that wrote the file, which sets the other keys. Your own keys win."""
    key: str | None = None
    """The array, unless it is `h`, `H` or the only complex one. `s/x` is a struct's field."""
    imag_key: str | None = None
    """The imaginary part, if it is an array of its own and not named like `x_imag`."""
    serving_key: str | None = None
    """The mask of who serves whom, unless it is called `serving`; or `none`."""
    weights_key: str | None = None
    """The users' weights, unless they are called `weights`; or `none`."""
    estimate_key: str | None = None
    """What the APs know of the channels, laid out and scaled like those."""
    error_key: str | None = None
    """The variance of the error in an entry of the estimates, in the channels' units."""
    variance_key: str | None = None
    """The variance of an entry of the channels, for our pilots and the book's precoders."""
    power_key: str | None = None
    """Each AP's power in W, unless the array is called `power_w`; or `none`."""
    noise_key: str | None = None
    """Each user's noise in dBm, unless the array is called `noise_dbm`; or `none`."""
    axes: tuple[str, ...] | None = None
    """The names of the channels' axes, in the order in which your own tool shows them."""
    serving_axes: tuple[str, ...] | None = None
    """The mask's axes, if their lengths do not tell."""
    weights_axes: tuple[str, ...] | None = None
    """The weights' axes, if their lengths do not tell."""
    error_axes: tuple[str, ...] | None = None
    """The axes of the errors' variance, if their lengths do not tell."""
    subcarriers_as_drops: bool = False
    """Whether each time and subcarrier is a drop, with beams of its own."""
    times_as_drops: bool | None = None
    """Whether each time is a drop. Unset, it is only where nothing else can work."""
    variance_axes: tuple[str, ...] | None = None
    """The axes of the channels' variance, if their lengths do not tell."""
    power_axes: tuple[str, ...] | None = None
    """The powers' axes, if their lengths do not tell."""
    noise_axes: tuple[str, ...] | None = None
    """The noises' axes, if their lengths do not tell."""
    sample_users: int | None = within(None, 1, limits.USERS)
    """Take the file's users as a pool of positions, and draw this many for each drop."""
    conjugate: bool | None = None
    """Whether the file follows y = hᵀx, as Sionna, DeepMIMO and QuaDRiGa do."""
    subcarriers: int | None = within(None, 1, 10**6)
    """Multiply the channels by the root of this, which undoes DeepMIMO's scaling."""
    split: str = among("all", ("all", *SPLITS))
    """The part of the file to evaluate on."""
    held_out: float = within(0.15, 0.001, 0.45)
    """The share of the file that training keeps for validation, and as much for testing."""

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
