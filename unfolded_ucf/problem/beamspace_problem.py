"""From physical channels to a `Downlink` on the selected beams, and back to the antennas."""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from unfolded_ucf.base.arithmetic import squared
from unfolded_ucf.beams.beamspace import Codebook, on_selected_beams
from unfolded_ucf.beams.selection import BeamRule, choose_beams
from unfolded_ucf.channels.drops import Drops
from unfolded_ucf.channels.scenario import UPLINK_POWER_W, Scenario
from unfolded_ucf.problem.antenna_limit import AntennaLimit
from unfolded_ucf.problem.downlink import Downlink, strongest_modes
from unfolded_ucf.problem.hardening import HARDENING
from unfolded_ucf.problem.objectives import OBJECTIVES, SUM_RATE
from unfolded_ucf.problem.receivers import achieved_rates, diagonalised, mmse_combiners


class BeamspaceProblem(NamedTuple):
    """A problem as the APs know it, the same on the true channels, and its beams.

    Row = (drop × times + time) × subcarriers + subcarrier. A drop's rows share their clusters,
    beams and weights.
    """

    known: Downlink
    true: Downlink
    beams: Tensor
    """The selected beams [row, AP, chain], with −1 for an idle chain."""
    codebook: Codebook = Codebook(1, 1)
    power_w: Tensor | None = None
    noise_w: Tensor | None = None
    phase_error: Tensor | None = None
    """These three are those of the `Drops`, for each row. `true` has the phase errors in its h."""

    def take(self, index: slice | Tensor) -> "BeamspaceProblem":
        """Select some of the rows."""
        known = self.known.take(index)
        true = known if self.true is self.known else self.true.take(index)
        taken = BeamspaceProblem._make(x[index] if isinstance(x, Tensor) else x for x in self)
        return taken._replace(known=known, true=true)

    def radio_arrays(self) -> dict[str, Tensor]:
        """Return those of the three that there are, as a precoder file has them."""
        noise_dbm = None if self.noise_w is None else 10 * self.noise_w.log10() + 30
        degrees = None if self.phase_error is None else self.phase_error.rad2deg()
        arrays = {"power_w": self.power_w, "noise_dbm": noise_dbm, "phases_deg": degrees}
        return {name: x for name, x in arrays.items() if x is not None}

    def under(self, bound: str) -> "BeamspaceProblem":
        """Have methods climb that bound, and score them by it."""
        known = self.known._replace(hardening=bound == HARDENING)
        true = known if self.true is self.known else self.true._replace(hardening=known.hardening)
        return self._replace(known=known, true=true)

    def unaware(self) -> "BeamspaceProblem":
        """Tell the methods of a perfect radio and of no bound, and score them as before."""
        known = self.known.with_ap_limit()._replace(max_rate=None, hardening=False)
        known = known._replace(coherent_share=float(known.coherent))
        return self._replace(known=known._replace(objective=OBJECTIVES[known.objective.name]))

    def split(self, size: int) -> Iterator["BeamspaceProblem"]:
        """Yield all the rows, `size` at a time."""
        return (self.take(slice(first, first + size)) for first in range(0, len(self.beams), size))

    def rates(self, z: Tensor) -> Tensor:
        """Compute what precoders achieve on the true channels, in float64: [row, user]."""
        if self.true.hardening:  # which converts a few rows at a time
            return achieved_rates(self.true, z).double()
        return achieved_rates(self.true.double(), z.to(torch.complex128))

    def transmission(self, z: Tensor, scenario: Scenario) -> tuple[Tensor, Tensor]:
        """Return w [row, AP, user, stream, antenna] in √W, and the users' combiners."""
        z = diagonalised(self.known, self.true.power_limit.fit(z))
        power_w = scenario.power_w if self.power_w is None else self.power_w[..., None, None]
        w = (self.codebook.to_antennas(z, self.beams) * power_w**0.5).to(z.dtype)
        combiners = self.known.modes
        if scenario.user_antennas > 1:
            combiners = mmse_combiners(self.true, z)
        return w.unflatten(2, (scenario.users, -1)), combiners.to(w.dtype)


def to_beamspace_problem(
    drops: Drops,
    scenario: Scenario,
    rule: BeamRule,
    signal: str,
    objective: str = SUM_RATE.name,
    chosen: Tensor | None = None,
    with_statistics: bool = False,
) -> BeamspaceProblem:
    """Select beams from what the APs know, and put the channels on them, scaled by √(P/σ²).

    The drops must have their clusters. An AP that serves nobody has only idle chains, and costs
    nothing. Both steps are here because they share the beamspace, which is most of their work.
    Beams that were `chosen` earlier, [drop, AP, chain], are kept. The statistics are what only the
    book's precoders need.
    """
    assert drops.serving is not None
    count, each, aps, _, user_antennas, _ = drops.h.shape
    codebook = Codebook(*scenario.grid, rule.grid)
    drop, ap = drops.serving.any(-1).nonzero(as_tuple=True)

    def beamspace(h: Tensor) -> Tensor:
        """Transform the active APs' channels: [active AP, row, user, user antenna, beam]."""
        if isinstance(gain := drops.gain(scenario), Tensor):
            return codebook.to_beamspace(h[drop, :, ap] * gain[drop, :, ap])
        return codebook.to_beamspace(h[drop, :, ap], gain)

    def rows(seen: Tensor) -> Tensor:
        h = seen.new_zeros(count, each, aps, *seen.shape[2:4], scenario.chains)
        h[drop, :, ap] = on_selected_beams(seen.flatten(1, 3), beams).unflatten(1, seen.shape[1:4])
        return h.flatten(0, 1)

    seen = beamspace(drops.known)
    # Beams serve all rows and users' antennas, whose phases differ: they go by the mean energy.
    if chosen is None:
        is_single = each * user_antennas == 1
        mean = seen[:, 0, :, 0] if is_single else squared(seen.detach()).mean((1, 3)).sqrt() + 0j
        beams = choose_beams(mean, drops.serving[drop, ap], scenario.chains, rule)
    else:
        beams = chosen[drop, ap]
    all_beams = beams.new_full((count, aps, scenario.chains), -1).index_put_((drop, ap), beams)
    serving, weights, all_beams = (
        x.repeat_interleave(each, 0) for x in (drops.serving, _unit_mean_weights(drops), all_beams)
    )
    h = rows(seen)
    modes = strongest_modes(h, serving, scenario.streams)
    known = Downlink(h, serving, weights, modes, scenario.coherent_share(signal))
    known = known._replace(max_rate=scenario.max_user_rate, rows_per_drop=each)
    if scenario.power_limit == "antenna":
        known = known._replace(power_limit=AntennaLimit(codebook.selected(all_beams, h)))
    known = true = known.with_objective(OBJECTIVES[objective])
    if drops.estimate is not None:
        true = known._replace(h=rows(beamspace(drops.h)))
    if drops.error is not None:
        error = (drops.error.double() * drops.link_gain(scenario)).to(weights.dtype)
        known = known._replace(error=error.repeat_interleave(each, 0))
    if with_statistics:
        known = _with_statistics(known, drops, scenario, codebook.selected(all_beams[::each], h))
    radio = drops.power_w, drops.noise_w, drops.phase_error
    power_w, noise_w, angle = (x if x is None else x.repeat_interleave(each, 0) for x in radio)
    if angle is not None:  # y = hᴴx e^(jφ)
        turned = true.h * (-1j * angle).exp()[..., None, None, None]
        true = true._replace(h=turned, coherent_share=float(true.coherent))
    return BeamspaceProblem(known, true, all_beams, codebook, power_w, noise_w, angle)


def _with_statistics(known: Downlink, drops: Drops, scenario: Scenario, beams: Tensor) -> Downlink:
    """Add β, and C on the `beams` [drop, AP, chain, antenna], in the units of `known`."""
    gain = torch.as_tensor(drops.link_gain(scenario), dtype=torch.float64, device=beams.device)

    def by_row(x: Tensor) -> Tensor:  # for one drop, however many rows, this makes no copy
        return x[:, None].expand(-1, known.rows_per_drop, *x.shape[1:]).flatten(0, 1)

    if drops.variance is not None:
        known = known._replace(variance=by_row((drops.variance * gain).to(beams.real.dtype)))
    if drops.error_covariance is not None:
        onto = beams[:, :, None].to(torch.complex128)
        scaled = (drops.error_covariance * gain[..., None, None]).to(torch.complex128)
        scaled = onto.conj() @ scaled @ onto.mT
        known = known._replace(error_covariance=by_row(scaled.to(beams.dtype)))
    power_w = scenario.power_w if drops.power_w is None else float(drops.power_w.mean()) or 1.0
    return known._replace(uplink_share=(scenario.uplink_power_w or UPLINK_POWER_W) / power_w)


def _unit_mean_weights(drops: Drops) -> Tensor:
    """Scale the users' weights [drop, user] to mean 1, which does not move the optimum."""
    like = drops.h.real
    if drops.weights is None:
        return like.new_ones(like.shape[0], like.shape[3])
    mean = drops.weights.mean(-1, keepdim=True)
    return (drops.weights / torch.where(mean > 0, mean, 1)).to(like.dtype)
