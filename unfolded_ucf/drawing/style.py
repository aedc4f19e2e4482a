"""How every plot looks, and how it is saved. No pyplot state is used, so no display is needed."""

import io
import zlib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import matplotlib
from matplotlib.figure import Figure

from unfolded_ucf.base.storage import replacing
from unfolded_ucf.base.terminal import printable
from unfolded_ucf.methods.registry import METHODS

Look = dict[str, Any]
_SETTINGS: Any = {
    "font.size": 9,
    "axes.titlesize": 9,
    "axes.grid": True,
    "grid.alpha": 0.3,
    "legend.handlelength": 3,
    "lines.linewidth": 1.3,
    "lines.markersize": 4.5,
    "pdf.fonttype": 42,  # publishers refuse Type 3 fonts
}
_FOR_PLUGINS = ("#ee3377", "#44aa99", "#77aa00", "#6666ff", "#bb8866", "#006666", "#bbaa00")
_VARIANTS = (
    ("-", "full"),
    ("--", "none"),
    (":", "left"),
    ("-.", "bottom"),
    ((0, (6, 1, 1, 1, 1, 1)), "right"),
    ((0, (9, 3)), "top"),
)


def look(method: str, variant: int = 0) -> Look:
    """Variants of a method, such as its settings or models, differ in dashes and fill alone."""
    code = zlib.crc32(method.encode())
    colour, marker = (method in METHODS and METHODS[method].look) or (
        _FOR_PLUGINS[code % len(_FOR_PLUGINS)],
        (3 + code // 7 % 4, 1),  # a star with that many points
    )
    dashes, fill = _VARIANTS[variant % len(_VARIANTS)]
    return {"color": colour, "marker": marker, "linestyle": dashes, "fillstyle": fill}


def looks(schemes: Iterable[tuple[str, str]]) -> dict[tuple[str, str], Look]:
    """Give each (label, method) its look, with the legend's entry as its `gid`."""
    pairs = list(dict.fromkeys(schemes))
    found = {}
    for label, method in pairs:
        variants = [other for other, its_method in pairs if its_method == method]
        is_shared = sum(other == label for other, _ in pairs) > 1
        entry = f"{label} ({method})" if is_shared else label
        found[label, method] = look(method, variants.index(label)) | {"gid": entry}
    return found


def plain_text(label: str) -> str:
    """Keep a user's label from being parsed as mathematics."""
    return printable(label).replace("$", r"\$")


class Picture(Figure):
    """A notebook shows this figure by itself, though pyplot does not know it."""

    def _repr_png_(self) -> bytes:
        image = io.BytesIO()
        self.savefig(image, format="png", dpi=100)
        return image.getvalue()


@contextmanager
def drawing(width: float, height: float, stem: Path | None) -> Iterator[Figure]:
    """Open a figure of that size in inches. With a `stem`, write it as PNG and PDF on exit."""
    with matplotlib.rc_context(_SETTINGS):
        figure = Picture(figsize=(width, height), layout="constrained")
        yield figure
        if stem is not None:
            for suffix in ("png", "pdf"):
                with replacing(stem.with_name(f"{stem.name}.{suffix}")) as file:
                    figure.savefig(file, format=suffix, dpi=150)
                figure.set_layout_engine("none")  # laying it out takes half the time
