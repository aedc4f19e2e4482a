"""From physical channels to a `Problem` on the selected beams, and back to the antennas."""

from typing import NamedTuple

import torch
from torch import Tensor

from unfolded_ucf.beams.beamspace import on_chains, to_antennas, to_beamspace
from unfolded_ucf.beams.selection import BeamRule, choose_beams
from unfolded_ucf.channels.drops import Drops
from unfolded_ucf.channels.scenario import Scenario
from unfolded_ucf.problem.problem import Problem


class Posed(NamedTuple):
    """A problem as the APs know it, the same on the true channels, and its beams."""

    known: Problem
    true: Problem
    beams: Tensor
    """[drop, AP, chain], −1 for an idle chain."""


def select_beams_and_pose(drops: Drops, scenario: Scenario, rule: BeamRule, signal: str) -> Posed:
    """Select beams from what the APs know, and put the channels on them, scaled by √(P/σ²).

    The drops must have their clusters. An AP that serves nobody has only idle chains, and costs
    nothing. Both steps are here because they share the beamspace, which is most of their work.
    """
    serving = drops.serving
    assert serving is not None
    active = serving.any(-1).flatten().nonzero()[:, 0]

    def of_active(values: Tensor) -> Tensor:
        return values.flatten(0, 1).index_select(0, active)

    def of_all(values: Tensor, fill: int) -> Tensor:
        full = values.new_full((serving.shape[0] * serving.shape[1], *values.shape[1:]), fill)
        return full.index_copy_(0, active, values).unflatten(0, serving.shape[:2])

    def beamspace(h: Tensor) -> Tensor:
        return to_beamspace(of_active(h), scenario.grid, scenario.gain)

    seen = beamspace(drops.known)
    beams = choose_beams(seen, of_active(serving), scenario.chains, rule)
    h = of_all(on_chains(seen, beams), 0)
    known = true = Problem(h, serving, unit_mean_weights(drops), signal == "coherent")
    if drops.estimate is not None:
        true = known._replace(h=of_all(on_chains(beamspace(drops.h), beams), 0))
    return Posed(known, true, of_all(beams, -1))


def unit_mean_weights(drops: Drops) -> Tensor:
    """The users' weights, [drop, user], scaled to mean 1. Their scale does not move the optimum."""
    like = drops.h.real
    if drops.weights is None:
        return like.new_ones(like.shape[0], like.shape[2])
    mean = drops.weights.mean(-1, keepdim=True)
    return (drops.weights / torch.where(mean > 0, mean, 1)).to(like.dtype)


def antenna_precoders(z: Tensor, beams: Tensor, scenario: Scenario) -> Tensor:
    """w [drop, AP, user, antenna], in √W."""
    return to_antennas(z, beams, scenario.grid) * scenario.power_w**0.5
