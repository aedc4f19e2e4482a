"""The library's functions. docs/api.md is their manual."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor

from unfolded_ucf.base import limits
from unfolded_ucf.base.arithmetic import squared
from unfolded_ucf.base.machine import find_device
from unfolded_ucf.base.settings import checked
from unfolded_ucf.channels.clusters import form_clusters
from unfolded_ucf.channels.drop_set import DropSet
from unfolded_ucf.channels.drops import Positions
from unfolded_ucf.channels.scenario import NOISE_DBM, Scenario
from unfolded_ucf.channels.snr import best_snr_db, warn_of_scale
from unfolded_ucf.channels.validity import warn_of_channel_model
from unfolded_ucf.kernel.exported import export_package, export_weights
from unfolded_ucf.library.arrays import RESULT_AXES
from unfolded_ucf.library.in_kernel import in_kernel
from unfolded_ucf.library.in_torch import in_torch, prepared
from unfolded_ucf.library.plan import Arrays, plan_for, power_and_noise
from unfolded_ucf.problem.beamspace_problem import to_beamspace_problem
from unfolded_ucf.problem.hardening import (
    HARDENING,
    joint_gains,
    mean_gain_and_interference,
    warn_of_few_fadings,
)
from unfolded_ucf.problem.rates import rate
from unfolded_ucf.problem.receivers import channel_rates
from unfolded_ucf.runs.job import Job
from unfolded_ucf.runs.results import load_arrays, load_json
from unfolded_ucf.unfolded.checkpoints import load_checkpoint, locate
from unfolded_ucf.unfolded.network import Network
from unfolded_ucf.unfolded.ranges import MEASURED_DROPS


@dataclass(frozen=True)
class Precoding:
    """The result of `precode`, as NumPy arrays or tensors, like its input."""

    w: Any
    """Complex [drop, subcarrier, AP, user, stream, antenna] in √W, as far as h has those axes."""
    beams: Any
    """Int [drop, AP, chain], from 0; −1 for an idle chain."""
    serving: Any
    """Who serves whom, bool [drop, AP, user]."""
    rates: Any
    """[drop, user], in bit/s/Hz: the mean over the band."""
    combiners: Any = None
    """Unit u [drop, subcarrier, user, stream, user antenna], for uᴴy; if h has users' antennas."""
    engine: str = "torch"
    """What ran the method: "kernel (avx2)" or the like, "torch", "torch.compile" or "clarabel"."""
    layers: Any = None
    """Int [drop]: the layers that a network ran, on the subcarrier that needed most."""
    unfinished: Any = None
    """Bool [drop]: where the model "auto" may be far from the best rate."""


class Selection(NamedTuple):
    """The result of `select_beams`, with the fields of `Precoding`."""

    beams: Any
    serving: Any


class _Pair(NamedTuple):
    h: Tensor
    serving: Tensor


class Drawn(_Pair):
    """The result of `draw_channels`. It unpacks as `h` and `serving`, as `precode` takes them."""

    positions: Positions | None = None
    """Where APs and users stand, for `plot_drop`, if the channel model has positions."""


def precode(
    h: Any,
    serving: Any = None,
    rf_chains: int | None = None,
    power_w: Any = 1.0,
    noise_dbm: Any = NOISE_DBM,
    signal: str = "coherent",
    method: str = "unfolded",
    *,
    weights: Any = None,
    model: str | Path | Network | None = None,
    conjugate: bool = False,
    cluster_size: int | None = None,
    rows: int | None = None,
    columns: int | None = None,
    beams: dict[str, Any] | None = None,
    compile: bool | None = None,
    device: str | torch.device | None = None,
    axes: Sequence[str] | str | None = None,
    snr_db: float | None = None,
    estimate: Any = None,
    streams: int = 1,
    error_variance: Any = None,
    objective: str = "sum_rate",
    options: dict[str, Any] | None = None,
    preset: str | None = None,
    subcarriers: int | None = None,
    phase_error_deg: float = 0.0,
    max_rate: float | None = None,
    power_limit: str = "ap",
    bound: str = "instantaneous",
    uplink_power_w: float | None = None,
) -> Precoding:
    """Choose beams and precoders for channels `h`, and give the rates that they achieve.

    h: complex [drop, AP, user, antenna] or [AP, user, antenna], physical amplitude gains with
        y = hᴴx, or y = hᵀx if `conjugate`. Tensors keep their gradient. With five axes it is
        [drop, AP, user, user antenna, antenna], and a sixth, after the drop, is the subcarrier.
        A seventh, between those two, is the time.
    serving: bool [drop, AP, user] or [AP, user]; by default each user's `cluster_size` (4)
        strongest APs.
    rf_chains: 8 by default, or every antenna of a smaller array.
    power_w: of each AP: one number, [AP] or [drop, AP].
    noise_dbm: at each user: one number, [user] or [drop, user].
    signal: "coherent", or "noncoherent" for APs whose signals add only in power.
    method: any method's name but a tracker's, such as "wmmse", or one that you registered.
    weights: [drop, user] or [user], in the objective.
    model: a shipped model's name, a checkpoint's path, or the result of `load_model`. None is
        "auto", which gives each drop five layers, and more if it needs them. A path is read anew
        on every call.
    conjugate: true if y = hᵀx. The precoders then apply to your h as it is.
    cluster_size: how many APs serve a user, where there is no `serving`.
    rows, columns: of a planar array whose antennas count row by row.
    beams: the `beams.*` keys of the commands, as in {"spare": "idle"}.
    compile: False runs eager torch, in the precision of h. Otherwise the native kernel runs, in
        float32, where it can; True has torch compile what it cannot.
    device: where to compute. Results return to where h was.
    axes: the names of h's axes, as in ["drop", "user", "antenna"]. Results, `serving` and `weights`
        have the standard order, without the axes that h lacks. In the results, the first axis runs
        over drops and times, in the order that h has them.
    snr_db: power over noise, for normalised channels, in place of `noise_dbm`.
    estimate: what the APs know of h, laid out like it. Only the rates then come from h.
    error_variance: of an entry of the estimate, or of h if there is none: [drop, AP, user],
        [AP, user], one number, or shaped like h. The default model is then the one for estimates.
    streams: of each user, up to its antennas.
    objective: "sum_rate", "proportional_fair", "max_min", or one that you registered.
    options: the settings of `method`, as in {"iterations": 20, "anneal_db": 25}.
    preset: the tool that made h, such as "sionna": its convention, and by default the `axes` of
        its frequency response. Give `rows` and `columns` as that tool has them.
    subcarriers: the number by whose root that tool has divided h, as DeepMIMO does.
    phase_error_deg: the rms of each AP's phase error. The rates are then those of the mean powers.
    max_rate: the most that a stream can carry, in bit/s/Hz.
    power_limit: "ap", or "antenna" for a limit of `power_w` / N on each of an AP's N antennas.
    bound: "hardening" for users who know only their mean gain over a drop's times. The rates then
        have one entry for a drop, and the default model is the one for that bound.
    uplink_power_w: a user's power, which regularises the book's precoders; 0.1 by default.
    """
    model = getattr(model, "_orig_mod", model)  # what torch.compile(model) wraps
    settings = {
        "axes": axes,
        "conjugate": conjugate,
        "preset": preset,
        "subcarriers": subcarriers,
        "beams": beams,
        "signal": signal,
        "objective": objective,
        "method": method,
        "options": options,
        "model": Network if isinstance(model, Network) else model,
        "compile": compile,
        "has_mask": serving is not None,
        "has_variance": error_variance is not None,
        "rf_chains": rf_chains,
        "cluster_size": cluster_size,
        "rows": rows,
        "columns": columns,
        "streams": streams,
        "phase_error_deg": phase_error_deg,
        "max_rate": max_rate,
        "power_limit": power_limit,
        "bound": bound,
        "uplink_power_w": uplink_power_w,
    }
    arrays = (
        serving,
        weights,
        estimate,
        error_variance,
        *power_and_noise(settings, power_w, noise_dbm, snr_db),
    )
    # Clusters and beams depend on the data, so a caller's torch.compile must leave them alone.
    run = torch.compiler.disable(_precode) if torch.compiler.is_compiling() else _precode
    return run(h, arrays, model, settings, device)


def _precode(h: Any, others: Any, model: Any, settings: dict[str, Any], device: Any) -> Precoding:
    plan, h = plan_for(h, settings, device)
    chosen, arrays = plan.method_with(model), Arrays(h, *others)
    return Precoding(*(in_kernel(plan, chosen, arrays) or in_torch(plan, chosen, arrays)))


def select_beams(
    h: Any,
    serving: Any = None,
    rf_chains: int | None = None,
    *,
    conjugate: bool = False,
    cluster_size: int | None = None,
    rows: int | None = None,
    columns: int | None = None,
    beams: dict[str, Any] | None = None,
    axes: Sequence[str] | str | None = None,
    estimate: Any = None,
    streams: int = 1,
    preset: str | None = None,
    power_w: Any = 1.0,
    noise_dbm: Any = 30.0,
) -> Selection:
    """Choose the beams and clusters that `precode` would.

    Power and noise matter to them only where they differ from AP to AP, or from user to user.
    """
    keys = {"rf_chains": rf_chains, "cluster_size": cluster_size, "rows": rows, "columns": columns}
    settings = {"axes": axes, "conjugate": conjugate, "beams": beams, "streams": streams}
    keys |= {"noise_dbm": 30, "subcarriers": 1, "has_mask": serving is not None}
    power_w, noise_dbm = power_and_noise({}, power_w, noise_dbm, None)
    plan, h = plan_for(h, settings | keys | {"preset": preset})
    with torch.no_grad():
        drops = prepared(plan, Arrays(h, serving, None, estimate, None, power_w, noise_dbm))
        problem = to_beamspace_problem(drops, plan.scenario, plan.rule, plan.signal)
    first = problem.take(slice(None, None, plan.scenario.subcarriers))
    found = map(plan.form.in_callers_order, (first.beams, first.known.serving))
    return Selection(*map(plan.form.out, found, RESULT_AXES[1:]))


def compute_rates(
    h: Any,
    w: Any,
    noise_dbm: Any = NOISE_DBM,
    signal: str = "coherent",
    *,
    conjugate: bool = False,
    axes: Sequence[str] | str | None = None,
    snr_db: float | None = None,
    power_w: Any = 1.0,
    preset: str | None = None,
    subcarriers: int | None = None,
    phase_error_deg: float = 0.0,
    max_rate: float | None = None,
    bound: str = "instantaneous",
) -> Any:
    """Compute rates [drop, user] in bit/s/Hz for precoders `w` in √W, shaped as `precode`'s.

    With `snr_db`, the noise is that far below `power_w`. With `phase_error_deg`, these are the
    rates of the mean powers; for those of known phases, turn h by them. Under the hardening
    `bound`, a drop has one rate for each user, over all its times.
    """
    settings: dict[str, Any] = {"axes": axes, "conjugate": conjugate, "signal": signal}
    settings |= {"preset": preset, "subcarriers": subcarriers, "bound": bound}
    settings |= {"phase_error_deg": phase_error_deg}
    power_w, noise_dbm = power_and_noise(settings, power_w, noise_dbm, snr_db)
    plan, h = plan_for(h, settings | {"max_rate": max_rate})
    drops, scenario = plan.drops(Arrays(h, power_w=power_w, noise_dbm=noise_dbm)), plan.scenario
    z = plan.form.precoders(w, drops.h.device).to(torch.complex128)
    if len(snr := best_snr_db(drops.take(slice(MEASURED_DROPS)), scenario)):
        warn_of_scale(round(float(snr.median())), scenario)
    noise_w = (
        scenario.noise_w if drops.noise_w is None else drops.noise_w[:, None, None, :, None, None]
    )
    scaled = (drops.h.to(torch.complex128) * noise_w**-0.5).flatten(0, 1)
    if bound == HARDENING:
        warn_of_few_fadings(times := plan.form.times)
        gains = plan.form.by_drop(joint_gains(scaled[:, :, :, 0], z[:, 0, :, :, 0])).flatten(0, 1)
        mean, interference = mean_gain_and_interference(gains, times, 1.0)
        rates = rate(squared(mean), interference)[::times].clamp_max(scenario.max_rate or math.inf)
        return plan.form.drop_rates(rates.to(drops.h.real.dtype))
    rates = channel_rates(scaled, z.flatten(0, 1).flatten(2, 3), scenario.coherent_share(signal))
    rates = rates.clamp_max(scenario.max_rate * z.shape[4]) if scenario.max_rate else rates
    rates = rates.unflatten(0, z.shape[:2]).mean(1)
    return plan.form.out(rates.to(drops.h.real.dtype), RESULT_AXES[3])


def draw_channels(drops: int = 1, seed: int = 0, **scenario: Any) -> Drawn:
    """Draw the test drops that `evaluate.py` draws for this seed and these `scenario.*` keys.

    The result unpacks as the tensors `h` and `serving`, and also has `positions` for `plot_drop`.
    With several subcarriers, h has the six axes of `precode`, and with several times all seven.
    """
    built = Scenario.build(scenario)
    most = limits.LOADED_BYTES // (8 * math.prod(built.shape))
    drops = checked("drops", drops, int, 1, most)
    warn_of_channel_model(built, scenario)
    drawn = DropSet(built, range(drops), Job.check_one("seed", seed), "test").first(drops)
    serving, dropped = form_clusters(drawn, built)
    dropped.warn(built)
    h = drawn.h.unflatten(1, (built.times, -1)) if built.times > 1 else drawn.h
    h = h if built.rows_per_drop > 1 else h[:, 0].squeeze(3)
    result = Drawn(h, serving)
    result.positions = drawn.positions(built)
    return result


def load_model(
    name: str | Path = "default",
    signal: str | None = None,
    *,
    device: str | torch.device = "cpu",
    objective: str = "sum_rate",
) -> Network:
    """Load a shipped model ("default", "auto", "deep"…) or a checkpoint, as a frozen module.

    `signal` and `objective` choose among the shipped models. A checkpoint must match `signal`.
    The module's `learned()` gives its scalars by name and layer.
    """
    objective = Job.check_one("objective", objective)
    path = locate(name, Job.check_one("signal", signal or "coherent"), objective=objective)
    return load_checkpoint(path, signal).network.to(find_device(device))


def export_model(
    path: str | Path,
    model: str | Path | Network = "default",
    *,
    aps: int = 32,
    users: int = 8,
    rf_chains: int = 8,
    cluster_size: int = 4,
) -> Path:
    """Write a `.ucf` file of weights for C; or a `.pt2` package for one drop of this size."""
    model = getattr(model, "_orig_mod", model)
    network = model if isinstance(model, Network) else load_model(model)
    if Path(path).suffix == ".ucf":
        return export_weights(network, Path(path))
    sizes = {"aps": aps, "users": users, "rf_chains": rf_chains, "cluster_size": cluster_size}
    return export_package(network, Scenario.build({"antennas": rf_chains, **sizes}), Path(path))


def load_results(path: str | Path) -> dict[str, Any]:
    """Read a `results.json`, `rates.npz` or `precoders/<method>.npz` of any earlier release."""
    path = Path(path)
    if path.suffix.lower() == ".json":
        return load_json(path, "results")
    return load_arrays(path, "precoders", "rates")
