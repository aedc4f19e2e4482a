"""The library's functions. docs/api.md is their manual."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor

from unfolded_ucf.base import limits
from unfolded_ucf.base.errors import InputError
from unfolded_ucf.base.machine import find_device
from unfolded_ucf.channels.drop_set import DropSet
from unfolded_ucf.channels.drops import Positions
from unfolded_ucf.channels.scenario import NOISE_DBM, Scenario
from unfolded_ucf.channels.snr import best_snr_db, warn_of_scale
from unfolded_ucf.kernel.exported import export_package, export_weights
from unfolded_ucf.library.arrays import RESULT_AXES
from unfolded_ucf.library.engines import cluster_and_warn, in_kernel, in_torch
from unfolded_ucf.library.plan import Arrays, plan_for
from unfolded_ucf.problem.beamspace_problem import to_beamspace_problem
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
    """Bool [drop, AP, user]."""
    rates: Any
    """[drop, user], in bit/s/Hz: the mean over the band."""
    combiners: Any = None
    """Unit u [drop, subcarrier, user, stream, user antenna], for uᴴy; if h has users' antennas."""
    engine: str = "torch"
    """What ran the method: "kernel (avx2)" or the like, "torch", "torch.compile" or "clarabel"."""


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
    power_w: float = 1.0,
    noise_dbm: float = NOISE_DBM,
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
) -> Precoding:
    """Choose beams and precoders for channels `h`, and give the rates that they achieve.

    h: complex [drop, AP, user, antenna] or [AP, user, antenna], physical amplitude gains with
        y = hᴴx, or y = hᵀx if `conjugate`. Tensors keep their gradient. With five axes it is
        [drop, AP, user, user antenna, antenna], and a sixth, after the drop, is the subcarrier.
    serving: bool [drop, AP, user] or [AP, user]; by default each user's `cluster_size` (4)
        strongest APs.
    rf_chains: 8 by default, or every antenna of a smaller array.
    weights: [drop, user] or [user], in the objective.
    model: a shipped model's name, a checkpoint's path, or the result of `load_model`.
    rows, columns: of a planar array whose antennas count row by row.
    beams: the `beams.*` keys of the commands, as in {"spare": "idle"}.
    compile: False runs eager torch, in the precision of h. Otherwise the native kernel runs, in
        float32, where it can; True has torch compile what it cannot.
    axes: the names of h's axes, as in ["drop", "user", "antenna"]. Results, `serving` and `weights`
        have the standard order, without the axes that h lacks.
    snr_db: power over noise, for normalised channels, in place of `noise_dbm`.
    estimate: what the APs know of h, laid out like it. Only the rates then come from h.
    error_variance: of an entry of the estimate, or of h if there is none: [drop, AP, user],
        [AP, user] or one number. The default model is then the one for estimates.
    streams: of each user, up to its antennas.
    objective: "sum_rate", "proportional_fair", "max_min", or one that you registered.
    options: the settings of `method`, as in {"iterations": 20, "anneal_db": 25}.
    """
    settings = {
        "axes": axes,
        "conjugate": conjugate,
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
        "power_w": power_w,
        "cluster_size": cluster_size,
        "rows": rows,
        "columns": columns,
        "streams": streams,
        **_noise(noise_dbm, snr_db),
    }
    plan, h = plan_for(h, settings, device)
    chosen, arrays = plan.method_with(model), Arrays(h, serving, weights, estimate, error_variance)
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
) -> Selection:
    """Choose the beams and clusters that `precode` would. They do not depend on power or noise."""
    keys = {"rf_chains": rf_chains, "cluster_size": cluster_size, "rows": rows, "columns": columns}
    settings = {"axes": axes, "conjugate": conjugate, "beams": beams, "streams": streams}
    plan, h = plan_for(h, settings | keys | {"noise_dbm": 30, "has_mask": serving is not None})
    with torch.no_grad():
        drops = cluster_and_warn(plan.drops(Arrays(h, serving, estimate=estimate)), plan.scenario)
        problem = to_beamspace_problem(drops, plan.scenario, plan.rule, plan.signal)
    first = problem.take(slice(None, None, plan.scenario.subcarriers))
    return Selection(*map(plan.form.out, (first.beams, first.known.serving), RESULT_AXES[1:]))


def compute_rates(
    h: Any,
    w: Any,
    noise_dbm: float = NOISE_DBM,
    signal: str = "coherent",
    *,
    conjugate: bool = False,
    axes: Sequence[str] | str | None = None,
    snr_db: float | None = None,
    power_w: float = 1.0,
) -> Any:
    """Compute rates [drop, user] in bit/s/Hz for precoders `w` in √W, shaped as `precode`'s.

    With `snr_db`, the noise is that far below `power_w`.
    """
    settings = {"axes": axes, "conjugate": conjugate, "signal": signal, "power_w": power_w}
    plan, h = plan_for(h, settings | _noise(noise_dbm, snr_db))
    drops, scenario = plan.drops(Arrays(h)), plan.scenario
    z = plan.form.precoders(w, drops.h.device).to(torch.complex128)
    if len(snr := best_snr_db(drops.take(slice(MEASURED_DROPS)), scenario)):
        warn_of_scale(round(float(snr.median())), scenario)
    scaled = drops.h.flatten(0, 1).to(torch.complex128) * scenario.noise_w**-0.5
    rates = channel_rates(scaled, z.flatten(0, 1).flatten(2, 3), signal == "coherent")
    rates = rates.unflatten(0, z.shape[:2]).mean(1)
    return plan.form.out(rates.to(drops.h.real.dtype), RESULT_AXES[3])


def draw_channels(drops: int = 1, seed: int = 0, **scenario: Any) -> Drawn:
    """Draw the test drops that `evaluate.py` draws for this seed and these `scenario.*` keys."""
    built = Scenario.build(scenario)
    most = limits.LOADED_BYTES // (8 * math.prod(built.shape))
    if type(drops) is not int or not 1 <= drops <= most:
        raise InputError(f"drops={drops!r} is out of range: give a whole number from 1 to {most:,}")
    drawn = DropSet(built, range(drops), Job.check_one("seed", seed), "test").first(drops)
    serving = cluster_and_warn(drawn, built).serving
    assert serving is not None
    h = drawn.h if built.subcarriers > 1 else drawn.h[:, 0].squeeze(3)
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
    """Load a shipped model ("default", "deep" or "estimated") or a checkpoint, as a frozen module.

    `signal` and `objective` choose among the shipped models. A checkpoint must match `signal`.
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


def _noise(noise_dbm: float, snr_db: float | None) -> dict[str, Any]:
    """Return the keys of the two that the caller gave. Only the default is that very object."""
    if noise_dbm is NOISE_DBM:
        return {"snr_db": snr_db}
    if not isinstance(noise_dbm, int | float):  # or None would pass for unset
        Scenario.check_one("noise_dbm", noise_dbm)
    return {"snr_db": snr_db, "noise_dbm": noise_dbm}
