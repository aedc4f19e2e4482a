"""The first precoders, which need no feedback."""

import math

import torch
from torch import Tensor, nn

from unfolded_ucf.unfolded import feature_scaling as scaled
from unfolded_ucf.unfolded.layer import LayerSpec, csi_error_features
from unfolded_ucf.unfolded.links import FLOOR, Links, by_stream, inner
from unfolded_ucf.unfolded.mlp import Mlp
from unfolded_ucf.unfolded.series import Series
from unfolded_ucf.unfolded.state import State


class Start(nn.Module):
    """Local RZF by the series: x ≈ (Σ_{k≠i} h_k h_kᴴ + u n_l I)⁻¹ h_i, at power 1/n_l a link.

    With `link_mlp`, an MLP shifts each link's ln u and its share of the AP's power.
    """

    def __init__(self, spec: LayerSpec, generator: torch.Generator) -> None:
        super().__init__()
        self.series, self._spec = Series(spec.order, spec.adaptive), spec
        self.steps = nn.Parameter(torch.tensor([math.log(20)], device="cpu"))
        inputs = 6 + 2 * spec.robust
        self.link_mlp = Mlp(inputs, spec.hidden, 2, generator) if spec.link_mlp else None

    def forward(self, links: Links) -> State:
        others = 1 - links.is_own
        snr = inner(links.own, links.own)
        leakage_gain = links.diagonal_bound(others).sum(2, keepdim=True) + links.load
        log_u, share = self.steps[0], torch.ones_like(snr)
        if self.link_mlp is not None:
            errors = links.error.sum(2, keepdim=True)
            shift, log_share = self.link_mlp(
                snr=scaled.SNR(snr),
                leakage_gain=scaled.LEAKAGE_GAIN(leakage_gain),
                ap_snr=scaled.SNR(links.ap_sum(snr)),
                load=scaled.LOAD(links.load),
                cluster=by_stream(scaled.CLUSTER(links.cluster)),
                weight=by_stream(scaled.USER_WEIGHT(links.weights + 0.01)),
                **(csi_error_features(links, errors) if self._spec.robust else {}),
            )
            log_u, share = log_u + shift, log_share.exp()
        # Only the direction of x matters. This scale keeps it far above the floor at any SNR.
        target = links.own * (leakage_gain * (snr + FLOOR).rsqrt())
        x = self.series(links, others, log_u.exp() * links.load, target)
        z = x * ((share / (links.ap_sum(share) + 1e-7)).sqrt() * (inner(x, x) + FLOOR).rsqrt())
        force: list[Tensor] = [z.new_zeros(len(z), 2, *links.reach.shape[1:])] * self._spec.memory
        return State(z, z.clone(), *force)  # one tensor in both places would compile a second time

    def learned(self) -> dict[str, float]:
        """Return the parameters by name, without the MLP's."""
        return self.series.learned() | {"u": self.steps.exp().item()}
