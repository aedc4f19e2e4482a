"""Your own precoder, layer, channel model and objective. docs/extending.md has the commands."""

import torch

import unfolded_ucf


@unfolded_ucf.register("precoder", "equal_mrt")
def equal_mrt(problem: unfolded_ucf.Problem) -> torch.Tensor:
    """MRT with the same power for each of an AP's users."""
    direction = torch.nn.functional.normalize(problem.h, dim=-1) * problem.serving[..., None]
    return direction / problem.serving.sum(-1).clamp_min(1).sqrt()[..., None, None]


@unfolded_ucf.register("layer", "averaged")
class Averaged(unfolded_ucf.Layer):
    """The usual update, mixed with the old precoders by a learned share."""

    def __init__(self, spec, coherent, source):
        super().__init__(spec, coherent, source)
        self.logit = torch.nn.Parameter(torch.tensor(2.0))

    def update(self, links, state, feedback):
        return state.z.lerp(super().update(links, state, feedback), self.logit.sigmoid())

    def learned(self):
        return super().learned() | {"share": self.logit.sigmoid().item()}


@unfolded_ucf.register("channel_model", "lognormal")
def lognormal(scenario, drops: int, source: torch.Generator) -> torch.Tensor:
    """Rayleigh fading on a loss of 110 ± 10 dB. All randomness comes from `source`."""
    loss_db = 110 + 10 * torch.randn(drops, 1, scenario.aps, scenario.users, 1, 1, generator=source)
    fading = torch.randn(drops, *scenario.shape, dtype=torch.complex64, generator=source)
    return fading * 10 ** (-loss_db / 20)


@unfolded_ucf.register("objective", "root_sum")
def root_sum(rates: torch.Tensor, weights: torch.Tensor) -> torch.Tensor:
    """Σ_k ω_k √rate_k, which lies between the sum-rate and proportional fairness."""
    return (weights * rates.sqrt()).sum(-1)
