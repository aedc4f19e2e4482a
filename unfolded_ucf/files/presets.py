"""How well-known tools lay out their channels, in each of the forms that they write."""

from itertools import chain
from typing import NamedTuple

from unfolded_ucf.base.errors import InputError
from unfolded_ucf.files.axes import Axes, completed, mismatch
from unfolded_ucf.files.stored import StoredArray


class Preset(NamedTuple):
    """The conventions of one tool."""

    forms: dict[str, list[str]]
    """Each array's usual name gives the axes that it may have. Another name may have any."""
    conjugate: bool = True
    serving_key: str | None = None
    noise_dbm: float | None = None
    column_first: bool = False
    """The tool numbers a planar array's elements down each column."""
    hint: str = ""

    def axes_of(self, name: str, array: StoredArray, key: str) -> tuple[Axes, str]:
        """Return the axes of the tool's likeliest form, and the reason if they are a guess."""
        axes, *as_likely = self._likeliest_axes(key, array)
        if len(axes.names) != len(axes.sizes) and self.hint:
            raise InputError(f"{name} has shape {list(array.shape)}, not {axes}: {self.hint}")
        others = [other for other in as_likely if other.merged_shape != axes.merged_shape]
        return axes, f"{others[0]} fits too" if others else ""

    def _likeliest_axes(self, key: str, array: StoredArray) -> list[Axes]:
        """Return the likeliest forms with as many axes as the array; or else the usual form."""
        own = self.forms.get(key.rpartition("/")[2])
        forms = [form.split() for form in own or dict.fromkeys(chain(*self.forms.values()))]
        if not array.is_complex and array.shape[:1] == (2,):  # a (real, imaginary) pair
            forms = [["re_im", *form] for form in forms] + forms
        named = [completed(form, array.shape, array.is_complex, array.matlab) for form in forms]

        def oddities(axes: Axes) -> tuple[bool, ...]:
            return (
                mismatch(axes, array.is_complex) is not None,
                not array.is_complex and "re_im" not in axes.names,
                axes.length("user_antenna") > axes.length("antenna"),
                axes.length("user_antenna") > 1,
                array.cell_axes > 0 and axes.names[0] == "user",
                len(axes.sizes) > len(array.shape),
            )

        fitting = [axes for axes in named if len(axes.names) == len(axes.sizes)]
        fewest = min(map(oddities, fitting), default=None)
        return [axes for axes in fitting if oddities(axes) == fewest] or named[:1]


def _deepmimo(last: str) -> dict[str, list[str]]:
    """List its forms: of several base stations or one, with Doppler's time, and with scenes."""
    one = f"user user_antenna antenna {last}"
    forms = [f"ap {one}", one, f"ap {one} time", f"{one} time", f"drop ap {one}"]
    return dict.fromkeys(("user/channel", "channel", "channels"), forms)


def _sionna(first: str, response: str, taps: str) -> dict[str, list[str]]:
    """List its forms, given the names of the frequency response and of the taps."""
    last = {response: "time subcarrier", "a": "path time", "cir": "path time", taps: "time path"}
    return {key: [f"{first} user user_antenna ap antenna {axes}"] for key, axes in last.items()}


PRESETS = {
    "sionna_rt": Preset(
        _sionna("", "cfr", "taps"),
        column_first=True,
        hint="save what paths.cfr or paths.cir returns; paths.a lacks the phase of each delay",
    ),
    "sionna": Preset(_sionna("drop", "h_freq", "h_time"), column_first=True),
    "deepmimo": Preset(_deepmimo("subcarrier")),
    "deepmimo_paths": Preset(_deepmimo("path")),
    # That code divides gains by the noise power in mW, which is to say that noise is 0 dBm.
    "cell_free_book": Preset(
        {"H": ["ap*antenna time user"]}, conjugate=False, serving_key="D", noise_dbm=0.0
    ),
}
NO_PRESET = Preset({}, conjugate=False)
