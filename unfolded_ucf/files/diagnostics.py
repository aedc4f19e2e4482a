"""Signs in the channels h, shaped as `Drops.h`, that a file is not what we took it for."""

from collections.abc import Iterator, Mapping

import torch
from torch import Tensor

from unfolded_ucf.base.arithmetic import energy, squared
from unfolded_ucf.channels.drops import strength
from unfolded_ucf.files.layout import Layout

FAR_BETTER_DB = 5


def transposed_mask(h: Tensor, readings: Mapping[Layout, Tensor]) -> Iterator[str]:
    """Yield a warning if another reading of a mask than the first serves far stronger links."""
    gain_db = _gain_db(strength(h))
    means = {layout: float(gain_db[mask != 0].mean()) for layout, mask in readings.items()}
    used, strongest = next(iter(means)), max(means, key=means.__getitem__)
    if means[strongest] > means[used] + FAR_BETTER_DB:
        yield (
            f"{used.name} is read as {used.stored_axes}, but transposed, its links are "
            f"{means[strongest] - means[used]:.0f} dB stronger: set "
            f"channels.serving_axes={strongest.stored_axes}, or {used.stored_axes} if that is meant"
        )


def paths_as_subcarriers(h: Tensor, name: str) -> Iterator[str]:
    """Yield a warning if links vanish along the band, as lists of paths padded with zeros do."""
    present = energy(h).transpose(0, 1) > 0
    if (present[0] & ~present[-1]).any() and not (present[1:] & ~present[:-1]).any():
        yield (
            f"some links of {name} are zero on the last subcarriers only. If those are paths, "
            "from the time domain, set channels.preset=deepmimo_paths and unset "
            "channels.subcarriers"
        )


def fits_better_swapped(h: Tensor, grid: tuple[int, int]) -> bool:
    """Tell whether links gather their energy in far fewer beams with rows and columns swapped."""

    def focus(shape: tuple[int, int]) -> Tensor:
        fine = [2 * size for size in shape]  # so that a direction between two beams scores alike
        beams = squared(torch.fft.fft2(h.unflatten(-1, shape), fine)).flatten(-2)
        return (beams / beams.sum(-1, keepdim=True).clamp_min(1e-300)).square().sum(-1).flatten()

    if grid[0] == grid[1] or 1 in grid or h[..., 0].numel() < 4:
        return False
    now, swapped = focus(grid), focus(grid[::-1])
    gain = swapped - now
    return bool(gain.mean() > 0.05 * now.mean() + 3 * gain.std() / len(gain) ** 0.5)


def share_geometry(first: Tensor, second: Tensor) -> bool:
    """Tell whether two sets of drops have the same strong and weak links, as in one geometry."""
    gains = torch.stack([_gain_db(strength(h).mean(0)).flatten() for h in (first, second)])
    if gains.shape[1] < 8 or gains.std(1).min() < 3:
        return False
    return bool(torch.corrcoef(gains)[0, 1] > 0.9)


def _gain_db(gain: Tensor) -> Tensor:
    """Convert gains to dB, with links that have no path at 60 dB under the mean."""
    return 10 * (gain.double() + 1e-6 * gain.mean() + 1e-300).log10()
