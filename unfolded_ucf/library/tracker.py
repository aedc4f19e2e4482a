"""The library's `Tracker`. docs/tracking.md is its manual."""

import copy
from collections.abc import Sequence
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import Any, Self

import torch
from torch import Tensor

from unfolded_ucf.base.errors import InputError
from unfolded_ucf.base.settings import checked
from unfolded_ucf.beams.selection import BeamRule
from unfolded_ucf.channels.clusters import form_clusters
from unfolded_ucf.channels.drops import Drops, check_channels
from unfolded_ucf.channels.estimation import Pilots
from unfolded_ucf.channels.scenario import NOISE_DBM
from unfolded_ucf.channels.snr import check_error_variance
from unfolded_ucf.kernel.agreement import kernel_model
from unfolded_ucf.kernel.binding import kernel_can_read
from unfolded_ucf.kernel.slots import KernelTrack
from unfolded_ucf.kernel.trial import Case
from unfolded_ucf.kernel.whole_call import kernel_setup
from unfolded_ucf.library.arrays import RESULT_AXES, as_tensor
from unfolded_ucf.library.first_report import warn_of_first_report
from unfolded_ucf.library.plan import Arrays, Plan, plan_for, power_and_noise
from unfolded_ucf.methods.trackers import TRACKER, TrackerMethod
from unfolded_ucf.problem.beamspace_problem import BeamspaceProblem, to_beamspace_problem
from unfolded_ucf.problem.downlink import Downlink
from unfolded_ucf.problem.hardening import joint_gains
from unfolded_ucf.tracking.feedback import FeedbackLink
from unfolded_ucf.unfolded.checkpoints import AUTO, SHIPPED, Checkpoint, load_checkpoint, locate
from unfolded_ucf.unfolded.network import Network
from unfolded_ucf.unfolded.ranges import characterise
from unfolded_ucf.unfolded.tracker import Track


class Tracker:
    """Precoders that are kept from slot to slot, and moved by one layer on users' measured gains.

    estimate: the APs' first estimate of the channels, shaped and scaled as `precode`'s h.
    error_variance: of an entry of the estimates, as for `precode`. Without it they count as exact.
    model: "tracker", which is shipped, or one that was trained with `model=tracker`.
    delay_slots: how late the gains are. With 1, they were measured on the last `w`.
    beams: as for `precode`; with {"every": n}, beams and clusters are chosen anew every n slots.

    The other arguments are those of `precode`. `phase_error_deg` changes nothing, since the
    measured gains hold the phases.

    `w`, `beams`, `serving` and `engine` are as in a `Precoding`, and `slot` counts the steps.
    """

    w: Any
    beams: Any
    serving: Any

    def __init__(
        self,
        estimate: Any,
        serving: Any = None,
        rf_chains: int | None = None,
        power_w: Any = 1.0,
        noise_dbm: Any = NOISE_DBM,
        signal: str = "coherent",
        *,
        error_variance: Any = None,
        weights: Any = None,
        objective: str = "sum_rate",
        model: str | Path | Network | None = None,
        delay_slots: int = 1,
        conjugate: bool = False,
        cluster_size: int | None = None,
        rows: int | None = None,
        columns: int | None = None,
        beams: dict[str, Any] | None = None,
        compile: bool | None = None,
        device: str | torch.device | None = None,
        axes: Sequence[str] | str | None = None,
        snr_db: float | None = None,
        streams: int = 1,
        preset: str | None = None,
        subcarriers: int | None = None,
        phase_error_deg: float = 0.0,
        max_rate: float | None = None,
        power_limit: str = "ap",
    ) -> None:
        rule = BeamRule.build(beams or {})
        self._every, self._delay = rule.every, FeedbackLink.check_one("delay_slots", delay_slots)
        settings: dict[str, Any] = {"axes": axes, "conjugate": conjugate, "preset": preset}
        settings |= {"subcarriers": subcarriers, "beams": replace(rule, every=None).plain()}
        settings |= {"signal": signal, "objective": objective, "compile": compile}
        settings |= {"has_mask": serving is not None, "cluster_size": cluster_size}
        settings |= {"rf_chains": rf_chains, "rows": rows, "columns": columns, "streams": streams}
        settings |= {"phase_error_deg": phase_error_deg, "max_rate": max_rate}
        power_w, noise_dbm = power_and_noise(settings, power_w, noise_dbm, snr_db)
        plan, h = plan_for(estimate, settings | {"power_limit": power_limit}, device)
        _check_supported(plan)
        method = _method(plan, model, h)
        arrays = Arrays(h, serving, weights, None, error_variance, power_w, noise_dbm)
        self._plan, self._network, self.slot = plan, method.tracker, 0
        self._drops = plan.drops(arrays, "estimate").map(torch.clone)
        """The caller's arrays, with the last estimate that torch saw."""
        self._problem = problem = self._with_new_beams(self._drops)
        drops = self._drops._replace(serving=problem.known.serving)
        unserved = int((~problem.known.serving.any(1)).sum())
        values = characterise(drops, plan.scenario, Pilots())
        plan.warn_of_call(method, values, unserved, has_variance=True)

        self._show_beams()
        if native := self._kernel_track(method.sealed):
            self._track: Track | KernelTrack = self._with_arrays(native)
            self.engine = native.model.kernel.engine
            self._show(self._track.advance(plan.form.for_kernel(h, "h", "estimate"), None))
        else:
            self._track, self.engine = self._network.begin(_sent(problem.known)), "torch"
            self._show_track(self._track)
        with torch.no_grad():
            h, w = drops.h[:, 0, :, :, 0], plan.form.precoders(self.w, h.device)[:, 0, :, :, 0]
            self._first_gains: Tensor | None = joint_gains(h, w.to(h))
            """What the first report should be near, until it has come."""

    def step(
        self,
        estimate: Any,
        gains: Any,
        *,
        weights: Any = None,
        error_variance: Any = None,
        serving: Any = None,
        reselect: bool = False,
    ) -> Any:
        """Take a slot's estimate and reports, and return the precoders for the next slot.

        gains: complex [drop, user, stream] in √W: Σ_l hᴴw as each user measured it. NaN is lost.
        weights, error_variance: new ones, which hold from now on. A weight of 0 stops a stream.
        reselect: choose beams anew from this estimate, and clusters too unless a mask was given.
        serving: a new mask, for which beams are chosen anew.

        If the input is refused, the tracker stays as it was.
        """
        h = as_tensor(estimate, "estimate", self._drops.h.device)
        gains = self._checked_gains(gains)
        is_due = reselect is not False and checked("reselect", reselect, bool)
        is_due |= serving is not None or bool(self._every and (self.slot + 1) % self._every == 0)
        changes = {"serving": serving, "weights": weights, "error_variance": error_variance}
        if isinstance(self._track, KernelTrack):
            self._step_in_kernel(self._track, h, gains, changes, is_due)
        else:
            self._step_in_torch(self._track, h, gains, changes, is_due)
        if (expected := self._first_gains) is not None and not gains.isnan().all():
            self._first_gains = None
            warn_of_first_report(gains.view(expected.shape), expected, self._plan.scenario.noise_w)
        self.slot += 1
        return self.w

    def __copy__(self) -> Self:
        """Return a tracker that goes on from here by itself."""
        other = object.__new__(type(self))
        vars(other).update(vars(self))
        if isinstance(track := self._track, KernelTrack):
            other._track = track._replace(state=track.state.clone())
        return other

    def __deepcopy__(self, _: object) -> Self:
        other = copy.copy(self)
        other.w, other.beams, other.serving = copy.deepcopy((self.w, self.beams, self.serving))
        return other

    def __getstate__(self) -> dict[str, Any]:
        if isinstance(self._track, KernelTrack):
            raise InputError(
                "the kernel's state cannot be pickled: make the Tracker with compile=False"
            )
        return vars(self)

    def _step_in_kernel(
        self, track: KernelTrack, h: Tensor, gains: Tensor, changes: dict[str, Any], is_due: bool
    ) -> None:
        if self._plan.form.out_device and not (kernel_can_read(h) and kernel_can_read(gains)):
            raise InputError(
                "this tracker runs in the kernel, which gives no gradients: detach the arrays, or "
                "make it with compile=False"
            )
        # The kernel checks one drop at a time, and would have moved the drops before a bad one.
        if is_due or track.state.shape[0] > 1 or any(x is not None for x in changes.values()):
            drops = self._checked(h, changes)
            self._problem = self._with_new_beams(drops) if is_due else self._problem
            self._drops = drops
            self._track = track = self._with_arrays(track)
            self._show_beams()
        try:
            self._show(track.advance(self._plan.form.for_kernel(h, "h", "estimate"), gains))
        except InputError:
            self._checked(h, {})  # which says where the fault is
            raise

    def _step_in_torch(
        self, track: Track, h: Tensor, gains: Tensor, changes: dict[str, Any], is_due: bool
    ) -> None:
        drops, last = self._checked(h, changes), self._problem
        if is_due:
            problem = self._with_new_beams(drops)
        else:
            problem = self._posed(drops._replace(serving=last.known.serving), last.beams)
        known = _sent(problem.known)
        if is_due or not known.serving.equal(_sent(last.known).serving):
            track = self._network.with_new_beams(track, last.beams, problem.beams, known)
        noise_w = self._plan.scenario.noise_w if drops.noise_w is None else drops.noise_w[..., None]
        reports = (gains.view(track.gains.shape) * noise_w**-0.5).to(gains.dtype)
        self._track = track = self._network.step(track, known, reports, self._delay)
        self._drops, self._problem = drops, problem
        self._show_beams()
        self._show_track(track)

    def _checked(self, h: Tensor, changes: dict[str, Any]) -> Drops:
        """Return the drops with this estimate, and with those of the `changes` that were given."""
        form, scenario, device = self._plan.form, self._plan.scenario, h.device
        h = form.channels(h, "estimate", device)
        drops = self._drops._replace(h=h.conj_physical() if self._plan.conjugate else h)
        check_channels(h, drops.gain(scenario), "estimate")
        for name, value in changes.items():
            if value is not None:
                array: Any = form.side_array(value, name, device).clone()
                drops = drops._replace(**{name.removesuffix("_variance"): array})
        if changes.get("error_variance") is not None:
            check_error_variance(drops, scenario, "error_variance")
        return drops

    def _checked_gains(self, given: Any) -> Tensor:
        gains, like = as_tensor(given, "gains", self._drops.h.device), self._drops.h
        rates = self._plan.layout[3][0]
        if list(gains.shape) != (shape := [*rates, *rates[-1:]]):
            raise InputError(
                f"gains has shape {list(gains.shape)}: give what each user measured of each "
                f"stream, {shape}"
            )
        if not gains.is_complex() and not gains.isnan().all():
            raise InputError("gains is real: give the complex gains Σ hᴴw, and not their sizes")
        gains = gains if gains.dtype == like.dtype else gains.to(like.dtype)
        return gains.resolve_conj().resolve_neg().contiguous()

    def _with_new_beams(self, drops: Drops) -> BeamspaceProblem:
        serving, dropped = form_clusters(drops, self._plan.scenario)
        dropped.warn(self._plan.scenario)
        return self._posed(drops._replace(serving=serving), None)

    def _posed(self, drops: Drops, beams: Tensor | None) -> BeamspaceProblem:
        plan = self._plan
        return to_beamspace_problem(
            drops, plan.scenario, plan.rule, plan.signal, plan.objective, beams
        )

    def _kernel_track(self, sealed: bool) -> KernelTrack | None:
        """Return an empty state for the kernel, if it covers this case and agrees with torch."""
        plan, drops, s = self._plan, self._drops, self._plan.scenario
        is_covered = s.power_limit == "ap" and drops.power_w is drops.noise_w is None
        is_readable = all(kernel_can_read(x) for x in drops if x is not None)
        if plan.compile is False or not (is_covered and is_readable):
            return None
        case = Case(plan.objective, has_errors=True).with_radio(False, s.max_rate, False)
        if (model := kernel_model(self._network, case, sealed)) is None:
            return None
        settings = kernel_setup(s, plan.rule, plan.objective, plan.form.double, plan.conjugate)
        return KernelTrack.empty(model, settings, self._delay, len(drops.h))

    def _with_arrays(self, track: KernelTrack) -> KernelTrack:
        drops, problem = self._drops, self._problem
        serving = _with_weight(problem.known.serving, drops.weights)
        return track.given(drops.error, drops.weights, problem.beams, serving)

    def _show_beams(self) -> None:
        found = self._problem.beams.clone(), self._problem.known.serving.clone()
        self.beams, self.serving = map(self._plan.form.out, found, RESULT_AXES[1:])

    def _show_track(self, track: Track) -> None:
        w, _ = self._problem.transmission(track.z, self._plan.scenario)
        self.w = self._plan.form.out(w[:, None], RESULT_AXES[0])

    def _show(self, w: Any) -> None:
        w, device = w.reshape(self._plan.layout[0][0]), self._plan.form.out_device
        self.w = torch.from_numpy(w).to(device) if device else w


def _with_weight(serving: Tensor, weights: Tensor | None) -> Tensor:
    """Take the links of users of weight 0 away. A stream that leaks nothing would never fade."""
    return serving if weights is None else serving & (weights > 0)[:, None]


def _sent(known: Downlink) -> Downlink:
    return known._replace(serving=_with_weight(known.serving, known.weights))


def _check_supported(plan: Plan) -> None:
    s = plan.scenario
    if plan.signal != "coherent":
        raise InputError('a Tracker is for signal="coherent": for noncoherent APs, use precode')
    if s.user_antennas > 1:
        raise InputError(
            f"a Tracker is for users with one antenna, and these have {s.user_antennas}: apply "
            "their combiners first, or if that axis is something else, give one slot as "
            "[drop, AP, user, antenna]"
        )
    if s.subcarriers > 1:
        raise InputError(
            f"a Tracker is for one subcarrier, and the estimate has {s.subcarriers}: give them as "
            "drops, which then choose their own beams"
        )
    if plan.form.times > 1:
        raise InputError(
            f"the estimate has {plan.form.times} times: give the first, and each later one to step"
        )


def _method(plan: Plan, model: Any, h: Tensor) -> TrackerMethod:
    if isinstance(model, Network):
        method = TRACKER.with_model(Checkpoint(model, {"seed": 0}, 0, torch.empty(0)), False)
    elif (
        path := locate(TRACKER.name if model in (None, AUTO) else model, plan.signal)
    ).parent == SHIPPED:
        method = _shipped(path)
    else:
        method = TRACKER.with_model(load_checkpoint(path), sealed=False)
    real = torch.float64 if plan.form.double else torch.float32
    placed = method.placed(h.device, real, False, print)
    return placed if placed.network is method.network else replace(placed, sealed=False)


@cache
def _shipped(path: Path) -> TrackerMethod:
    return TRACKER.with_model(load_checkpoint(path))
