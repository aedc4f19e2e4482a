"""How well-known tools lay out their channels, in each of the forms that they write."""

from itertools import chain
from typing import NamedTuple

from unfolded_ucf.files.axes import Axes, completed, fault
from unfolded_ucf.files.stored import Stored


class Preset(NamedTuple):
    """`forms` has the arrays that a tool writes, by their usual names, and the axes each may have.

    An array of another name may have any of them.
    """

    forms: dict[str, list[str]]
    conjugate: bool = True
    serving_key: str | None = None
    noise_dbm: float | None = None
    column_first: bool = False
    """Whether the tool numbers a planar array's elements down each column."""
    hint: str = ""

    def fitting(self, key: str, array: Stored) -> list[Axes]:
        """The likeliest of the forms with as many axes as the array; or else the usual one."""
        own = self.forms.get(key.rpartition("/")[2])
        forms = [form.split() for form in own or dict.fromkeys(chain(*self.forms.values()))]
        if not array.is_complex and array.shape[:1] == (2,):  # a (real, imaginary) pair
            forms = [["re_im", *form] for form in forms] + forms
        named = [completed(form, array.shape, array.is_complex, array.matlab) for form in forms]

        def oddities(axes: Axes) -> tuple[bool, ...]:
            return (
                fault(axes, array.is_complex) is not None,
                not array.is_complex and "re_im" not in axes.names,
                axes.length("user_antenna") > axes.length("antenna"),
                axes.length("user_antenna") > 1,
                array.cells > 0 and axes.names[0] == "user",
                len(axes.sizes) > len(array.shape),
            )

        ranked = sorted(
            (axes for axes in named if len(axes.names) == len(axes.sizes)), key=oddities
        )
        return [axes for axes in ranked if oddities(axes) == oddities(ranked[0])] or named[:1]


def _deepmimo(last: str) -> dict[str, list[str]]:
    """Several base stations or one; with Doppler's time axis; with a dynamic scenario's scenes."""
    one = f"user user_antenna antenna {last}"
    forms = [f"ap {one}", one, f"ap {one} time", f"{one} time", f"time ap {one}"]
    return dict.fromkeys(("user/channel", "channel", "channels"), forms)


PRESETS = {
    "sionna_rt": Preset(
        {
            "cfr": ["user user_antenna ap antenna time subcarrier"],
            "a": ["user user_antenna ap antenna path time"],
            "cir": ["user user_antenna ap antenna path time"],
            "taps": ["user user_antenna ap antenna time path"],
        },
        column_first=True,
        hint="save what paths.cfr or paths.cir returns; paths.a lacks the phase of each delay",
    ),
    "sionna": Preset(
        {
            "h_freq": ["drop user user_antenna ap antenna time subcarrier"],
            "a": ["drop user user_antenna ap antenna path time"],
            "cir": ["drop user user_antenna ap antenna path time"],
            "h_time": ["drop user user_antenna ap antenna time path"],
        },
        column_first=True,
    ),
    "deepmimo": Preset(_deepmimo("subcarrier")),
    "deepmimo_paths": Preset(_deepmimo("path")),
    # That code divides gains by the noise power in mW, which is to say that noise is 0 dBm.
    "cell_free_book": Preset(
        {"H": ["ap*antenna drop user"]}, conjugate=False, serving_key="D", noise_dbm=0.0
    ),
}
NO_PRESET = Preset({}, conjugate=False)
