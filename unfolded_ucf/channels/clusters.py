"""User-centric clusters: which APs serve which users."""

from typing import NamedTuple

import torch
from torch import Tensor

from unfolded_ucf.base.errors import InputError, warn
from unfolded_ucf.channels.drops import Drops, strength
from unfolded_ucf.channels.scenario import Scenario


class Dropped(NamedTuple):
    """This counts the links that hybrid APs drop for want of chains, and users left with none."""

    links: int = 0
    all_links: int = 0
    users: int = 0
    all_users: int = 0

    def plus(self, other: "Dropped") -> "Dropped":
        """Add the counts of another set of drops to these."""
        return Dropped._make(a + b for a, b in zip(self, other, strict=True))

    def warn(self, scenario: Scenario) -> None:
        """Warn if any links were dropped."""
        if self.links:
            warn(
                f"{self.links:,} of {self.all_links:,} links are dropped, which leaves "
                f"{self.users:,} of {self.all_users:,} users with no AP: an AP with "
                f"{scenario.chains} RF chains keeps only its {scenario.chains} strongest users. "
                "To serve all, raise scenario.rf_chains or set beams.digital=true"
            )


def with_clusters(drops: Drops, scenario: Scenario) -> Drops:
    """Return the drops with their `serving` mask filled in by `form_clusters`."""
    return drops._replace(serving=form_clusters(drops, scenario)[0])


def form_clusters(drops: Drops, scenario: Scenario) -> tuple[Tensor, Dropped]:
    """Return the serving mask, bool [drop, AP, user]: the drops' own, or by the scenario's rule.

    An AP never serves a user whose channel is zero, and a hybrid AP keeps its R strongest if it has
    more. Strength is the SNR of the channels as the APs know them.
    """
    snr = strength(drops.known.detach() * drops.gain(scenario))
    wanted = _wanted(drops, scenario, snr) & (snr > 0)
    serving = wanted
    if scenario.users > scenario.max_users_per_ap:
        serving = wanted & _best(snr * wanted, scenario.max_users_per_ap, dim=2)
    reached = wanted.any(1)
    lost = int((wanted & ~serving).sum()), int((reached & ~serving.any(1)).sum())
    return serving, Dropped(lost[0], int(wanted.sum()), lost[1], reached.numel())


def _wanted(drops: Drops, scenario: Scenario, snr: Tensor) -> Tensor:
    rule = scenario.cluster or ("strongest" if drops.distance_m is None else "nearest")
    if drops.serving is not None:
        return drops.serving
    if rule == "by_pilot":
        return _by_pilot(snr if drops.variance is None else drops.variance, drops.pilot)
    if rule != "nearest":
        return _best(snr, scenario.cluster_members, dim=1 if rule == "strongest" else 2)
    if drops.distance_m is None:
        raise InputError(
            "scenario.cluster=nearest needs positions, and these channels have none: "
            "use scenario.cluster=strongest, or give a serving mask"
        )
    closeness = torch.where(snr > 0, -drops.distance_m, -torch.inf)
    return _best(closeness, scenario.cluster_members, dim=1)


def _by_pilot(gains: Tensor, pilot: Tensor | None) -> Tensor:
    """Let each user's strongest AP serve it, and every AP its strongest user on each pilot."""
    if pilot is None:
        raise InputError(
            "scenario.cluster=by_pilot needs pilots, as the commands have: set pilots.count"
        )
    index = pilot[:, None].expand_as(gains)
    strongest = torch.zeros_like(gains).scatter_reduce(2, index, gains, "amax")
    return (gains == strongest.gather(2, index)) | _best(gains, 1, dim=1)


def _best(score: Tensor, count: int, dim: int) -> Tensor:
    """Mark the `count` highest scores along `dim`. Of equal scores, the first win."""
    index = score.argsort(dim=dim, descending=True, stable=True).narrow(dim, 0, count)
    return torch.zeros_like(score, dtype=torch.bool).scatter_(dim, index, True)
