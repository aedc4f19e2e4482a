"""Who serves whom."""

import torch
from torch import Tensor

from unfolded_ucf.base.arithmetic import energy
from unfolded_ucf.base.errors import InputError, warn
from unfolded_ucf.channels.drops import Drops
from unfolded_ucf.channels.scenario import Scenario


def with_clusters(drops: Drops, scenario: Scenario) -> Drops:
    """The drops, with the mask of `form_clusters`."""
    return drops._replace(serving=form_clusters(drops, scenario))


def form_clusters(drops: Drops, scenario: Scenario) -> Tensor:
    """The serving mask, bool [drop, AP, user]: the drops' own, or else by the scenario's rule.

    An AP never serves a user whose channel is zero, and keeps its R strongest if it has more.
    Strength is that of the channels as the APs know them.
    """
    strength = energy(drops.known.detach() * scenario.gain)
    rule = scenario.cluster or ("strongest" if drops.distance_m is None else "nearest")
    if drops.serving is not None:
        serving = drops.serving
    elif rule != "nearest":
        serving = _best(strength, scenario.cluster_members, dim=1 if rule == "strongest" else 2)
    elif drops.distance_m is not None:
        closeness = torch.where(strength > 0, -drops.distance_m, -torch.inf)
        serving = _best(closeness, scenario.cluster_members, dim=1)
    else:
        raise InputError(
            "scenario.cluster=nearest needs positions, and these channels have none: "
            "use scenario.cluster=strongest, or give a serving mask"
        )
    serving = serving & (strength > 0)
    if serving.sum(2).max() <= scenario.chains:
        return serving
    if drops.serving is not None:
        warn(
            f"the serving mask gives some APs more users than their {scenario.chains} RF chains, "
            "so those keep their strongest: raise scenario.rf_chains to serve all"
        )
    return serving & _best(strength * serving, scenario.chains, dim=2)


def _best(score: Tensor, count: int, dim: int) -> Tensor:
    """A mask of the `count` highest scores along `dim`."""
    index = score.topk(count, dim, sorted=False).indices
    return torch.zeros_like(score, dtype=torch.bool).scatter_(dim, index, True)
