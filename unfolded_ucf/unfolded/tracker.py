"""One layer a slot, on the gains that users have measured. See docs/tracking.md."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from unfolded_ucf.base.errors import InputError
from unfolded_ucf.beams.beamspace import onto_new_beams
from unfolded_ucf.problem.antenna_limit import AntennaLimit
from unfolded_ucf.problem.downlink import Downlink
from unfolded_ucf.problem.link_layout import cluster_members, largest_cluster
from unfolded_ucf.problem.objectives import SUM_RATE, Objective
from unfolded_ucf.problem.power_limit import PER_AP, back_off
from unfolded_ucf.problem.rates import interference_price
from unfolded_ucf.problem.reweighting import FairnessWeights
from unfolded_ucf.unfolded.air import AirInterface, MeasuredAir
from unfolded_ucf.unfolded.coordinates import AntennaCoordinates
from unfolded_ucf.unfolded.layer import LAYERS
from unfolded_ucf.unfolded.links import (
    FLOOR,
    Links,
    by_stream,
    by_user,
    complex_product,
    dense_precoders,
    gather_channels,
    gather_links,
    gather_vector,
    inner,
    real_pairs,
)
from unfolded_ucf.unfolded.network import Network, NetworkSpec
from unfolded_ucf.unfolded.prediction import Belief, Predictor
from unfolded_ucf.unfolded.series import Series
from unfolded_ucf.unfolded.start import Start
from unfolded_ucf.unfolded.state import State

NUDGE = 0.2
"""This is added to each user's own gain. Else a stream that is off would never come back on."""
LARGEST_GAIN = 1e6
"""A report with a part above this, 120 dB over the noise, counts as lost."""
DELAY_EXPONENT = 0.8
"""Feedback that is D slots late is acted on D times before it shows, so moves shrink by D^−0.8."""
WEIGHTS_PACE = 0.25
"""The users' weights move this much as fast as between layers, as the measured rates are noisy."""


class Track(NamedTuple):
    """What the APs keep from slot to slot. Each keeps only its own part, and the users' reports."""

    z: Tensor
    """The precoders, complex [drop, AP, stream, chain]. They are not yet `fit` to antennas."""
    move: Tensor
    """What the last layer added to them."""
    gains: Tensor
    """The last reports X, complex [drop, user, stream]."""
    belief: Belief
    fair: FairnessWeights
    antennas: AntennaCoordinates | None = None


class Carry(nn.Module):
    """Moves each link's precoder so that its own gains stay as they were, on the next channels.

    If all APs do that, their sums X stay too, and the users' reports still hold a slot later. The
    precoder first turns with its own user's channel. Then x minimises
    Σ_k v_k |h_kᴴ(z + x) − g_k|² + ridge ‖x‖², for the gains g that it had, at the users' prices v.
    """

    def __init__(self, order: int, adaptive: bool) -> None:
        super().__init__()
        self.series = Series(order, adaptive)
        self.steps = nn.Parameter(torch.tensor([0.0, 0.0, math.log(0.7)], device="cpu"))

    def forward(self, links: Links, before: Tensor, state: State) -> State:
        """`links` have the next channels, and `before` is their `h` of the last slot."""
        log_own, log_ridge, log_size = self.steps.unbind()
        _, wanted, interference, _ = links.air.measure(links, state.z)
        (a, b), (c, d) = before.diagonal(dim1=2, dim2=5).unbind(1), links.own.unbind(1)
        turn = torch.stack([a * c + b * d + FLOOR, a * d - b * c], 1).sum(2, keepdim=True)
        turn = turn / torch.linalg.vector_norm(turn, dim=1, keepdim=True)
        z, previous = (complex_product(turn, x) for x in state)
        lost = links._replace(h=before).gains(state.z) - links.gains(z)
        own = log_own.exp() * by_stream(links.weights / (wanted + interference))
        price = by_user(links.weights * interference_price(wanted, interference))
        v = price * (1 - links.is_own) + own * links.is_own
        x = log_size.exp() * self.series(links, v, log_ridge.exp(), links.combine(v * lost))
        return State(z + x, previous + x)

    def learned(self) -> dict[str, float]:
        """Return the parameters by name."""
        values = zip(("own", "ridge", "size"), self.steps.exp().tolist(), strict=True)
        return {f"carry_{name}": value for name, value in values}


class TrackerNetwork(Network):
    """A predictor, a carry and one layer, which are the same in every slot."""

    supports_user_antennas = False

    def __init__(self, spec: NetworkSpec, signal: str, generator: torch.Generator) -> None:
        super().__init__(spec, signal)
        if signal != "coherent":
            raise InputError("a tracker is for signal=coherent: noncoherent APs need no gains")
        self.start = Start(spec, generator)
        self.layers = nn.ModuleList([layer := LAYERS[spec.layer](spec, True, generator)])
        self.predictor = Predictor(spec.hidden, generator)
        self.carry = Carry(spec.order, spec.adaptive)
        with torch.no_grad():  # a shorter step than a solver's, since the gains are noisy
            layer.steps[3] = math.log(0.6)

    def begin(self, downlink: Downlink) -> Track:
        """Find the first precoders, which need no feedback, from the first estimates."""
        h, error = downlink.flat_h, downlink.error_or_zero
        links = _links(downlink, h, AirInterface(1.0), error)
        z = dense_precoders(self.start(links).z, links.ap, h.shape[1])
        gains = z.new_zeros(len(z), z.shape[2], z.shape[2])
        fair = FairnessWeights.of(downlink.weights)
        return Track(z, torch.zeros_like(z), gains, Belief.first(h, error), fair)

    def step(self, track: Track, downlink: Downlink, reports: Tensor, delay: int = 1) -> Track:
        """Take new estimates, and the gains [drop, user, stream] measured `delay` slots ago."""
        estimate = downlink.flat_h, downlink.error_or_zero
        belief, (before, h, error) = self.predictor(track.belief, *estimate)
        is_heard = torch.view_as_real(reports.detach()).abs().amax(-1) <= LARGEST_GAIN
        gains, antennas = reports.where(is_heard, _in_place_of_lost(track.gains)), None
        air = MeasuredAir(gains + NUDGE * torch.eye(gains.shape[1], device=gains.device))
        if isinstance(limit := downlink.power_limit, AntennaLimit):
            antennas = AntennaCoordinates.before_layer(limit, track.z, track.antennas, 0, 1)
            before, h = antennas.channels(before), antennas.channels(h)
        links, fair = _links(downlink, h, air, error), track.fair.resumed(downlink.weights)
        z, move = (gather_vector(real_pairs(x), links.ap) for x in (track.z, track.move))
        if antennas:
            z, move = antennas.into(z, links.ap), antennas.into(move, links.ap)
        if (objective := downlink.objective) is not SUM_RATE:
            rates, is_known = air.rates(links, z, h.shape[2]), is_heard.diagonal(dim1=1, dim2=2)
            fair = fair.prioritised(objective, rates, downlink.weights, is_known)
            pace = WEIGHTS_PACE / delay
            fair = fair.updated(1 - pace * (1 - objective.forgetting), pace * objective.step_size)
            links = links._replace(weights=fair.weights)
        state = self.carry(links, gather_channels(real_pairs(before), links.ap), State(z, z - move))
        z = self.layers[0](links, state).z
        if delay > 1:
            z = state.z.lerp(z, delay**-DELAY_EXPONENT)
            z = z * back_off(links.ap_sum(inner(z, z)))
        found = (antennas.back(x, links.ap) if antennas else x for x in (z, z - state.z))
        z, move = (dense_precoders(x, links.ap, h.shape[1]) for x in found)
        return Track(z, move, gains, belief, fair, antennas)

    def with_new_beams(self, track: Track, old: Tensor, new: Tensor, downlink: Downlink) -> Track:
        """Go from the `old` beams to the `new` ones and to the clusters of `downlink`.

        All that was known of a beam that stays is kept. A new beam starts from the estimate, and a
        link with no precoder left starts as `begin` would start it.
        """
        fresh, links = self.begin(downlink), downlink.serving[..., None]
        belief = track.belief.on_new_beams(old, new, fresh.belief)
        z, move = (onto_new_beams(x, old, new, fresh.move) * links for x in track[:2])
        z = PER_AP.enforce(torch.where(z.any(-1, keepdim=True), z, fresh.z))
        return track._replace(z=z, move=move, belief=belief)

    def solution(self, downlink: Downlink, depth: int | None) -> tuple[Tensor, None]:
        raise InputError("this model is a tracker: use it with unfolded_ucf.Tracker")

    def set_objective(self, objective: Objective, generator: torch.Generator) -> None:
        """Keep the one for the sum-rate. The users' weights serve any other, with no parameters."""

    def stages(self) -> dict[int, Any]:
        return {0: self.start} | super().stages()

    def _with_learned_values(self) -> list[tuple[int, Any]]:
        return [(0, self.start), *((1, x) for x in (self.predictor, self.carry, self.layers[0]))]


def _links(downlink: Downlink, h: Tensor, air: AirInterface, error: Tensor) -> Links:
    ap = cluster_members(downlink.serving, largest_cluster(downlink))
    return gather_links(real_pairs(h), ap, downlink.weights, air, error)


def _in_place_of_lost(last: Tensor) -> Tensor:
    """A lost own gain stays as it was. A lost leak halves, since the APs have acted on it."""
    return last * (1 + torch.eye(last.shape[1], device=last.device)) / 2
