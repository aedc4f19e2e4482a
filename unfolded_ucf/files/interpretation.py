"""What was inferred about a file, and reading by it, which never guesses or warns."""

import math
from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from unfolded_ucf.base.errors import InputError
from unfolded_ucf.base.storage import named_damage
from unfolded_ucf.channels import drops as checks
from unfolded_ucf.channels.drops import Drops
from unfolded_ucf.channels.scenario import Scenario
from unfolded_ucf.files.layout import ALL, Layout, SideArray


class Interpretation(NamedTuple):
    """All that was inferred about a file. Reading needs nothing else."""

    path: Path
    scenario: Scenario
    channels: Layout
    estimate: Layout | None
    conjugate: bool
    """The file follows y = hᵀx."""
    power_scale: int
    """The channels' power and the variances are multiplied by this."""
    skips_nan: bool
    """A user whose channels hold NaN or infinity is read as having no path, as in a pool."""
    serving: SideArray | None
    weights: SideArray | None
    variances: Mapping[str, SideArray]
    """These are the large-scale gains and the estimates' errors, by their fields in `Drops`."""
    power: SideArray | None = None
    noise: SideArray | None = None
    variance_in_db: bool = False
    error_covariance: Layout | None = None
    """This holds for every drop. Its rows are in the place of the users' antennas."""
    pilot_count: int | None = None
    """The file's estimates came from this many pilots."""
    guesses: tuple[str, ...] = ()
    """Each says what was assumed or looks wrong, for what reason, and which key settles it."""

    def read(self, start: int, stop: int, users: slice = ALL) -> Drops:
        """Read and check drops start … stop − 1, in complex128 and with y = hᴴx."""
        return self.read_with_skipped(start, stop, users)[0]

    def read_with_skipped(self, start: int, stop: int, users: slice) -> tuple[Drops, Tensor]:
        """Read those drops, and mark the users that `skips_nan` has zeroed, as [drop, user]."""
        arrays: dict[str, Layout | SideArray | None] = {"h": self.channels, **self.variances}
        arrays |= {"estimate": self.estimate, "serving": self.serving, "weights": self.weights}
        arrays |= {"power": self.power, "noise": self.noise}
        with named_damage(self.path, "a channel file"), np.errstate(invalid="ignore"):
            raw = {key: array.read(start, stop, users) for key, array in arrays.items() if array}
            if self.error_covariance:
                raw["covariance"] = self.error_covariance.read(0, 1, users)
            if self.variance_in_db:
                raw["variance"] = 10 ** (raw["variance"] / 10)
            h = raw["h"]
            skipped = torch.zeros(len(h), h.shape[3], dtype=torch.bool, device="cpu")
            for key in {"h", "estimate"} & set(raw) if self.skips_nan else ():
                skipped |= ~raw[key].isfinite().all(dim=(1, 2, 4, 5))
            if skipped.any():
                where = skipped[:, None, None, :, None, None]
                raw |= {key: torch.where(where, 0, raw[key]) for key in set(raw) - {"power"}}
            return self._checked(raw, start, users.start or 0), skipped

    def _checked(self, raw: Mapping[str, Tensor], first_drop: int, first_user: int) -> Drops:
        """Check the arrays as read, and give them the scale, convention and shapes of `Drops`."""
        parts, links = {}, raw["h"][:, 0, :, :, 0, 0].shape
        if self.power:
            values, name = self.power.per_link(raw["power"][:, :1])[:, :, 0], self.power.layout.name
            parts["power_w"] = checks.checked_power(values, links[:2], name)
        if self.noise:
            values, name = self.noise.per_link(raw["noise"][:, :1])[:, 0], self.noise.layout.name
            parts["noise_w"] = checks.checked_noise(values, links[::2], name)
        gain = Drops(raw["h"], **parts).gain(self.scenario)
        for field, layout in (("h", self.channels), ("estimate", self.estimate)):
            if layout:
                h = raw[field].to(torch.complex128)
                h = h * math.sqrt(self.power_scale) if self.power_scale > 1 else h
                checks.check_channels(h, gain, layout.name, first_drop, first_user)
                parts[field] = h.conj_physical() if self.conjugate else h
        if self.serving:
            mask = self.serving.per_link(raw["serving"][:, :1])
            parts["serving"] = checks.checked_mask(mask, links, self.serving.layout.name)
        if self.weights:
            by_ap, name = self.weights.per_link(raw["weights"][:, :1]), self.weights.layout.name
            parts["weights"] = checks.checked_weights(by_ap[:, 0], by_ap[:, 0].shape, name)
            if (by_ap != by_ap[:, :1]).any():
                raise InputError(f"{name} differs from AP to AP: give each user one weight")
        for field, array in self.variances.items():
            values = checks.checked_variance(raw[field], raw[field].shape, array.layout.name)
            parts[field] = (array.per_link(values) * self.power_scale).expand(links)
        if self.error_covariance:
            matrices = raw["covariance"][:, 0].to(torch.complex128) * self.power_scale
            matrices = matrices.conj_physical() if self.conjugate else matrices
            matrices = matrices.expand(*links, -1, -1)
            mean = matrices.diagonal(dim1=3, dim2=4).real.mean(-1)
            mean = mean.where(matrices.isfinite().all(dim=(3, 4)), torch.nan)
            parts["error"] = checks.checked_variance(mean, links, self.error_covariance.name)
            parts["error_covariance"] = matrices
            _check_covariance(matrices[0], mean[0], self.error_covariance.name)
        return Drops(**parts)


def _check_covariance(matrices: Tensor, variance: Tensor, name: str) -> None:
    """Refuse matrices that are, beyond rounding, not Hermitian or not positive semidefinite."""
    skew = (matrices - matrices.mH).abs().amax((-2, -1))
    if (skew.maximum(-torch.linalg.eigvalsh(matrices)[..., 0]) > 1e-3 * variance).any():
        raise InputError(
            f"{name} holds a matrix that is no covariance: give Hermitian ones with no negative "
            "eigenvalue, as [antenna, antenna, AP, user], or remove it"
        )
