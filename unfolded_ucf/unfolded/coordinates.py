"""How the layers, which limit each AP's power, come to limit each antenna's."""

from typing import NamedTuple

import torch
from torch import Tensor

from unfolded_ucf.base.precision import unrounded
from unfolded_ucf.problem.antenna_limit import AntennaLimit, moved_weights

FIRST_STEP, LAST_STEP = 0.3, 0.8
"""The step α of the weights grows from layer to layer, as the precoders settle. From about 1 up,
the weights swing at low SNR."""
HEADROOM = 0.5
"""An AP's budget shrinks by its strongest antenna's excess to this power. The layers then mend the
nulls at about the final amplitudes, where scaling afterwards would fill them."""


class AntennaCoordinates(NamedTuple):
    """Each AP's coordinates for one layer, from its own precoders alone: see `antenna_limit`."""

    weights: Tensor
    """μ, [row, AP, antenna]."""
    root: Tensor
    """L, with the headroom: [row, AP, chain, chain]."""

    @staticmethod
    def before_layer(
        limit: AntennaLimit, z: Tensor, last: "AntennaCoordinates | None", number: int, count: int
    ) -> "AntennaCoordinates":
        """Move the weights by what the antennas send of z [row, AP, stream, chain]."""
        usage = limit.antenna_usage(z)
        step = FIRST_STEP + (LAST_STEP - FIRST_STEP) * number / max(1, count - 1)
        weights = moved_weights(last.weights if last else limit.even_weights(z), usage, step)
        peak = (usage.amax(-1, keepdim=True) + 1e-12) / ((weights * usage).mean(-1, True) + 1e-12)
        return AntennaCoordinates(weights, limit.root(weights * peak**HEADROOM))

    def channels(self, h: Tensor) -> Tensor:
        """Return L⁻¹h, for h [row, AP, user, chain]."""
        return torch.linalg.solve_triangular(self.root, h.mT, upper=False).mT

    def into(self, z: Tensor, ap: Tensor) -> Tensor:
        """Return Lᴴz, for a link vector z whose links have these APs."""
        return _link_vector(unrounded(torch.matmul, self._of_links(ap).mH, _columns(z)))

    def back(self, z: Tensor, ap: Tensor) -> Tensor:
        """Undo `into`."""
        upper = self._of_links(ap).mH
        return _link_vector(torch.linalg.solve_triangular(upper, _columns(z), upper=True))

    def _of_links(self, ap: Tensor) -> Tensor:
        return self.root[torch.arange(len(ap), device=ap.device)[:, None, None], ap.clamp_min(0)]


def _columns(z: Tensor) -> Tensor:
    """View a link vector as complex [drop, member, stream, chain, 1]."""
    return torch.complex(*z.unbind(1)).movedim(1, -1)[..., None]


def _link_vector(columns: Tensor) -> Tensor:
    return torch.view_as_real(columns[..., 0]).permute(0, 4, 3, 1, 2).contiguous()
