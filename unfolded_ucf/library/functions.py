"""The library's functions. docs/api.md is their manual."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor

from unfolded_ucf.base import limits
from unfolded_ucf.base.errors import InputError, unknown
from unfolded_ucf.base.machine import find_device
from unfolded_ucf.beams.selection import BeamRule
from unfolded_ucf.channels.clusters import form_clusters
from unfolded_ucf.channels.drop_set import DropSet, chunk_size, rows_at_once
from unfolded_ucf.channels.drops import Drops, Positions
from unfolded_ucf.channels.estimation import Pilots
from unfolded_ucf.channels.scenario import NOISE_DBM, Scenario
from unfolded_ucf.channels.snr import check_error
from unfolded_ucf.files.axes import ORDER
from unfolded_ucf.kernel.exported import export_package, export_weights
from unfolded_ucf.library.arrays import Arrays
from unfolded_ucf.library.call_warnings import warn_of_misfit, warn_of_unserved
from unfolded_ucf.library.direct import precode_directly
from unfolded_ucf.library.networks import network_for
from unfolded_ucf.methods.registry import (
    NETWORKS,
    Form,
    NetworkMethod,
    make_method,
    method_names,
    warn_if_blind,
)
from unfolded_ucf.problem.beamspace_problem import to_beamspace_problem
from unfolded_ucf.problem.constraints import check_precoders
from unfolded_ucf.problem.receivers import rates_on
from unfolded_ucf.runs.job import Job
from unfolded_ucf.runs.results import load_arrays, load_json
from unfolded_ucf.unfolded.checkpoints import load_checkpoint, locate
from unfolded_ucf.unfolded.network import Network
from unfolded_ucf.unfolded.ranges import characterise, warn_if_below_rzf

_NO_PILOTS = Pilots()
_BEAMS, _SERVING, _RATES = ("drop", "ap", "chain"), ("drop", "ap", "user"), ("drop", "user")
_COMBINERS = ("drop", "subcarrier", "user", "stream", "user_antenna")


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
    """For `plot_drop`, if the channel model has any."""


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
    """
    keys = {
        "rf_chains": rf_chains,
        "power_w": power_w,
        "cluster_size": cluster_size,
        "rows": rows,
        "columns": columns,
        "streams": streams,
    }
    keys |= _noise(noise_dbm, snr_db)
    plain = axes is None and estimate is None and error_variance is None and device is None
    if plain and method == "unfolded" and (compile is None or compile is True):
        found = precode_directly(
            h, serving, weights, model, conjugate, signal, objective, beams, keys
        )
        if found:
            return Precoding(*found)
    signal, compile = Job.check_one("signal", signal), Job.check_one("compile", compile)
    objective = Job.check_one("objective", objective)
    if method not in method_names():
        raise unknown("method", method, method_names())
    arrays, rule = Arrays(h, conjugate, axes, device), BeamRule.build(beams or {})
    drops, scenario = arrays.checked(serving, weights, estimate, **keys, **rule.scenario_keys)
    if error_variance is not None:
        drops = drops._replace(error=arrays.variance(error_variance, "error_variance"))
        check_error(drops, scenario, "error_variance")
    if not isinstance(model, Network) and method in NETWORKS:
        model = locate(model, signal, drops.error is not None, objective)
    solve = make_method(
        method,
        lambda name: network_for(name, model, signal, drops.h, bool(compile)),
        native=compile is not False,
    )
    solve.check(method, Form(scenario.user_antennas, signal, objective))
    warn_if_blind(method, solve, drops.error is not None)
    serving = _serving(drops, scenario)
    drops = drops._replace(serving=serving)
    trained_for = solve.network.trained_for if isinstance(solve, NetworkMethod) else {}
    warn_of_misfit(characterise(drops, scenario, _NO_PILOTS), scenario, trained_for)
    warn_of_unserved(int((~serving.any(1)).sum()), objective)
    size = chunk_size(scenario)
    results: list[tuple[Tensor, ...]] = []
    for first in range(0, len(drops.h), size):
        posed = to_beamspace_problem(
            drops.take(slice(first, first + size)), scenario, rule, signal, objective
        )
        for part in posed.split(rows_at_once(scenario)):
            z, links = solve(part.known), solve.links(part.known)
            check_precoders(method, z, part.known, links, solve.may_fail)
            if method == "unfolded":
                warn_if_below_rzf(part.known, z)
            results.append((*part.transmission(z, scenario), part.beams, links, part.rates(z)))
    w, combiners, chosen, links, rates = (
        (column[0] if len(column) == 1 else torch.cat(column)).unflatten(0, drops.h.shape[:2])
        for column in zip(*results, strict=True)
    )
    return Precoding(
        arrays.out(w, ORDER),
        arrays.out(chosen[:, 0], _BEAMS),
        arrays.out(links[:, 0], _SERVING),
        arrays.out(rates.mean(1).to(w.real.dtype), _RATES),
        arrays.out(combiners, _COMBINERS) if arrays.axes.where("user_antenna") else None,
        solve.engine,
    )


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
    """The beams and clusters that `precode` would use. They do not depend on power or noise."""
    arrays, rule = Arrays(h, conjugate, axes), BeamRule.build(beams or {})
    keys = {"rf_chains": rf_chains, "cluster_size": cluster_size, "rows": rows, "columns": columns}
    drops, scenario = arrays.checked(
        serving, None, estimate, noise_dbm=30, streams=streams, **keys, **rule.scenario_keys
    )
    drops = drops._replace(serving=_serving(drops, scenario))
    with torch.no_grad():
        posed = to_beamspace_problem(drops, scenario, rule, "coherent")
    first = posed.take(slice(None, None, scenario.subcarriers))
    return Selection(arrays.out(first.beams, _BEAMS), arrays.out(first.known.serving, _SERVING))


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
    """Rates [drop, user] in bit/s/Hz of any precoders `w`, in √W and shaped as `precode`'s.

    With `snr_db`, the noise is that far below `power_w`.
    """
    arrays = Arrays(h, conjugate, axes)
    drops, scenario = arrays.checked(None, None, None, power_w=power_w, **_noise(noise_dbm, snr_db))
    z, coherent = arrays.precoders(w), Job.check_one("signal", signal) == "coherent"
    everyone = torch.ones_like(drops.h.real[:, 0, :, :, 0, 0], dtype=torch.bool)
    warn_of_misfit(
        characterise(drops._replace(serving=everyone), scenario, _NO_PILOTS), scenario, {}
    )
    channels = drops.h.flatten(0, 1).to(torch.complex128) * scenario.noise_w**-0.5
    rates = rates_on(channels, z.flatten(0, 1).flatten(2, 3).to(torch.complex128), coherent)
    return arrays.out(rates.unflatten(0, z.shape[:2]).mean(1).to(drops.h.real.dtype), _RATES)


def draw_channels(drops: int = 1, seed: int = 0, **scenario: Any) -> Drawn:
    """The test drops that `evaluate.py` draws for this seed and these `scenario.*` keys."""
    built = Scenario.build(scenario)
    most = limits.LOADED_BYTES // (8 * math.prod(built.shape))
    if type(drops) is not int or not 1 <= drops <= most:
        raise InputError(f"drops={drops!r} is out of range: give a whole number from 1 to {most:,}")
    drawn = DropSet(built, range(drops), Job.check_one("seed", seed), "test").first(drops)
    h = drawn.h if built.subcarriers > 1 else drawn.h[:, 0].squeeze(3)
    result = Drawn(h, _serving(drawn, built))
    result.positions = drawn.positions(built)
    return result


def load_model(
    name: str | Path = "default",
    signal: str | None = None,
    *,
    device: str | torch.device = "cpu",
    objective: str = "sum_rate",
) -> Network:
    """A shipped model ("default", "deep" or "estimated") or a checkpoint, as a frozen `nn.Module`.

    `signal` chooses among the shipped models, coherent by default. A checkpoint must match it.
    `objective` chooses among them too.
    """
    path = locate(
        name,
        Job.check_one("signal", signal or "coherent"),
        objective=Job.check_one("objective", objective),
    )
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
    """A run's `results.json`, `rates.npz` or `precoders/<method>.npz`, from any earlier release."""
    path = Path(path)
    if path.suffix.lower() == ".json":
        return load_json(path, "results")
    return load_arrays(path, "precoders", "rates")


def _noise(noise_dbm: float, snr_db: float | None) -> dict[str, Any]:
    """Those of the two that the caller gave. Only the default is that very object."""
    if noise_dbm is NOISE_DBM:
        return {"snr_db": snr_db}
    if not isinstance(noise_dbm, int | float):  # or None would pass for unset
        Scenario.check_one("noise_dbm", noise_dbm)
    return {"snr_db": snr_db, "noise_dbm": noise_dbm}


def _serving(drops: Drops, scenario: Scenario) -> Tensor:
    """The clusters, with a warning if hybrid APs drop any link."""
    serving, dropped = form_clusters(drops, scenario)
    dropped.warn(scenario)
    return serving
