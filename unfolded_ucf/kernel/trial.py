"""The small problem on which the kernel must agree with torch, and its run in each of them."""

from collections.abc import Iterator
from itertools import islice
from typing import Any, NamedTuple

import torch
from torch import Tensor

from unfolded_ucf.beams.beamspace import Codebook
from unfolded_ucf.beams.selection import BeamRule
from unfolded_ucf.channels.randomness import complex_normal, seeded_generator, uniform
from unfolded_ucf.channels.scenario import Scenario
from unfolded_ucf.kernel.rows import run_layers
from unfolded_ucf.kernel.slots import KernelTrack
from unfolded_ucf.kernel.weights import Model
from unfolded_ucf.kernel.whole_call import kernel_setup
from unfolded_ucf.problem.antenna_limit import AntennaLimit
from unfolded_ucf.problem.downlink import Downlink, strongest_modes
from unfolded_ucf.problem.objectives import OBJECTIVES
from unfolded_ucf.problem.power_limit import PER_AP
from unfolded_ucf.unfolded.link_network import LinkNetwork, as_sent
from unfolded_ucf.unfolded.network import Network
from unfolded_ucf.unfolded.over_fadings import iterates_over_fadings
from unfolded_ucf.unfolded.tracker import TrackerNetwork

CODEBOOK, SLOTS, DELAY_SLOTS = Codebook(1, 6), 5, 2


class Case(NamedTuple):
    """What decides which parts of a network's code a problem reaches."""

    objective: str
    has_user_antennas: bool = False
    has_errors: bool = False
    radio: tuple[bool, ...] = ()
    """Whether it has phase errors, a highest rate and a limit on each antenna, if any."""
    hardening: bool = False

    @staticmethod
    def of(downlink: Downlink) -> "Case":
        radio = downlink.coherent_share % 1, downlink.max_rate, downlink.power_limit is not PER_AP
        traits = downlink.user_antennas > 1, downlink.error is not None
        return Case(downlink.objective.name, *traits, hardening=downlink.hardening).with_radio(
            *radio
        )

    def with_radio(self, *radio: object) -> "Case":
        return self._replace(radio=tuple(map(bool, radio)) * any(radio))


def in_torch(network: Network, case: Case) -> Tensor:
    """Return z [stage, drop, AP, stream, chain] at the start, and after each layer or slot."""
    downlink = _small_problem(network, case)
    if isinstance(network, TrackerNetwork):
        (now, _, old), *later = _slots(downlink)
        tracks = [network.begin(now)]
        for now, gains, beams in later:
            track = network.with_new_beams(tracks[-1], old, old := beams, now)
            tracks.append(network.step(track, now, gains, DELAY_SLOTS))
        return torch.stack([track.z for track in tracks])
    assert isinstance(network, LinkNetwork)
    if case.hardening:
        return torch.stack([z() for z in iterates_over_fadings(network, downlink, len(downlink.h))])
    links, iterates = network.begin(downlink, 5)
    depths = _depths(network, case)
    found = [z for z, _ in islice(iterates, depths[-1] + 1)]  # fewer, if all rows have left
    stages = (found[min(n, len(found) - 1)] for n in depths)
    return torch.stack([as_sent(z, links, downlink) for z in stages])


def _depths(network: Network, case: Case) -> list[int]:
    """List the depths to compare: each layer's, and with exits one that is far past the first."""
    layers = network.spec.layers
    return sorted(
        {*range(layers + 1), layers if case.hardening else min(network.depth, 8 * layers)}
    )


def in_kernel(model: Model, network: Network, case: Case) -> Tensor:
    """Return the same as `in_torch`, from the kernel's `model` of that network."""
    downlink = _small_problem(network, case)
    if not network.spec.tracks:
        return torch.stack([run_layers(model, downlink, n)[0] for n in _depths(network, case)])
    (drops, aps, users, _, chains), found = downlink.h.shape, list[Tensor]()
    sizes: dict[str, Any] = {"aps": aps, "users": users, "antennas": CODEBOOK.columns}
    scenario = Scenario(**sizes, rf_chains=chains, noise_dbm=30, max_rate=downlink.max_rate)
    settings = kernel_setup(scenario, BeamRule(), case.objective, True, False)
    track = KernelTrack.empty(model, settings, DELAY_SLOTS, drops)
    for now, gains, beams in _slots(downlink.double()):
        estimate = CODEBOOK.to_antennas(now.flat_h, beams)
        track = track.given(now.error, now.weights, beams, now.serving)
        w = torch.from_numpy(track.advance(estimate, gains if found else None))
        found.append(w.view_as(estimate) @ CODEBOOK.selected(beams, estimate).mH)
    return torch.stack(found)


def _slots(downlink: Downlink) -> Iterator[tuple[Downlink, Tensor, Tensor]]:
    """Yield each slot's estimates, reports and beams. Some reports are lost, and beams change."""
    generator, h = seeded_generator(0, "test", "kernel", "slots"), downlink.h
    for slot in range(SLOTS):
        estimate = h * 1j ** (0.2 * slot) + complex_normal(generator, *h.shape)
        gains = 2 * complex_normal(generator, len(h), 3, 3).to(h) + 9 * torch.eye(3, device="cpu")
        gains = gains.where(uniform(generator, *gains.shape) < 0.8, torch.nan)
        beams = (torch.arange(4, device="cpu") + slot // 3).expand(*h.shape[:2], -1)
        yield downlink._replace(h=estimate), gains, beams


def _small_problem(network: Network, case: Case) -> Downlink:
    """Draw 7 drops of 5 APs and 3 users, with uneven clusters and weights, at 0 to 20 dB."""
    generator, real = seeded_generator(0, "test", "kernel"), next(network.parameters()).dtype
    antennas, gain = 1 + case.has_user_antennas, 10 ** uniform(generator, 7, 5, 3).to(real)
    h = complex_normal(generator, 7, 5, 3, antennas, 4) * gain[..., None, None]
    if network.has_exits:  # with one useful chain, most drops pass the first exit
        h = h * torch.tensor([0.5, 0.003, 0.003, 0.003], device="cpu")
    serving, weights = uniform(generator, 7, 5, 3) < 0.7, 0.5 + uniform(generator, 7, 3).to(real)
    weights = weights / weights.mean(-1, keepdim=True)
    if case.hardening:  # then they are the fadings of one drop
        serving, weights = serving[:1].expand_as(serving), weights[:1].expand_as(weights)
    modes, error = strongest_modes(h, serving, antennas), 0.02 * gain**2
    has_phase_errors, has_cap, has_antenna_limit = case.radio or (False,) * 3
    share = (network.signal == "coherent") * (0.9 if has_phase_errors else 1.0)
    downlink = Downlink(h, serving, weights, modes, share, max_rate=4.0 if has_cap else None)
    downlink = downlink._replace(rows_per_drop=len(h), hardening=case.hardening)
    if has_antenna_limit:
        beams = uniform(generator, 7, 5, 6).argsort()[..., :4]
        downlink = downlink._replace(power_limit=AntennaLimit(CODEBOOK.selected(beams, h)))
    downlink = downlink._replace(error=error) if case.has_errors else downlink
    return downlink.with_objective(OBJECTIVES[case.objective])
