"""Tables for the terminal."""

from collections.abc import Iterable, Sequence
from typing import Any

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from unfolded_ucf.base.terminal import counted, printable, say
from unfolded_ucf.channels.scenario import RADIO_KEYS, Scenario
from unfolded_ucf.evaluation.shortfalls import comparison_warnings

WORST, POOR_PERCENT, GOOD_PERCENT = 15, 95, 98
_RATIOS = {
    "scalars_ratio": "× scalars sent",
    "arithmetic_ratio": "× arithmetic",
    "time_ratio": "× time",
    "one_drop_ratio": "× time, one drop",
}


def print_table(header: Sequence[str], rows: Iterable[Sequence[str]], labels: int = 1) -> None:
    """Print a table of `labels` columns of text, and then numbers. No cell is read as markup."""
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True)
    for column, title in enumerate(header):
        table.add_column(Text(printable(title)), justify="left" if column < labels else "right")
    for row in rows:
        table.add_row(*(Text(printable(cell)) for cell in row))
    console = Console()
    if not console.is_terminal:  # a log has no width to fold numbers at
        console.width = 200
    console.print(table)


def plus_minus(value: float | None, half_width: float | None, sign: str = "") -> str:
    """Format a mean and the half-width of its interval, either of which may be missing."""
    if value is None:
        return "-"
    return f"{value:{sign}.2f}" + ("" if half_width is None else f" ± {half_width:.2f}")


def print_comparison(results: dict[str, Any], measure: str) -> None:
    """Print the table of one comparison, which begins with the objective's `measure`."""
    methods = results["methods"]
    reference = methods.get("wmmse", {}).get("objective_value", 0)
    yardsticks = [n for n in ("socp", "best") if methods.get(n, {}).get(f"percent_of_{n}")]
    rows = []
    for name, m in methods.items():
        row = {"method": name, measure: plus_minus(m["objective_value"], m["objective_ci95"])}
        for key in yardsticks[:1]:
            row[f"% of {key}"] = plus_minus(m[f"percent_of_{key}"], m[f"percent_of_{key}_ci95"])
        if not yardsticks and reference > 0:
            row["of wmmse"] = f"{(m['objective_value'] or 0) / reference:.1%}"
        if "untrained" in methods:
            row["over untrained"] = plus_minus(m["gain_over_untrained"], m["gain_ci95"], "+")
        row.setdefault("sum-rate", plus_minus(m["sum_rate"], None))
        if "settled_sum_rate" in m:
            row["second half"] = plus_minus(m["settled_sum_rate"], m["settled_ci95"])
        row["5% user"] = plus_minus(m["user_rate_p5"], None)
        row["ms/drop"] = f"{m['ms_per_drop']:.3g}"
        rows.append(row)
    scenario = results["scenario"]
    sizes = [f"{scenario[key]} {key}" for key in ("times", "subcarriers") if scenario[key] > 1]
    drops = counted(results["drops"], "drop") + f" of {' × '.join(sizes)}" * bool(sizes)
    units = f"bit/s/Hz with 95% intervals; all comparisons go by the {measure}"
    radio = [f"{key}={x}" for key in RADIO_KEYS if (x := scenario[key]) != getattr(Scenario, key)]
    radio += ["the hardening bound"] * (results["bound"] == "hardening")
    radio += ["of which no method is told"] * (bool(radio) and not results["config"]["aware"])
    say(f"{', '.join([drops, results['signal'], *radio])}; {units}")
    print_table(list(rows[0]), [list(row.values()) for row in rows])
    for line in comparison_warnings(results["below_closed_form"]):
        say(line)
    _print_air(results)
    if names := results["mean_power_only"]:
        say(mean_power_note(names))
    if lost := results["users_without_link"]:
        say(
            f"{lost:,} user(s) have no link, and rate 0: the least rate and the geometric mean "
            "leave them out"
        )
    if failed := methods.get("socp", {}).get("failed_drops"):
        say(f"socp failed on {failed} drop(s): its figures, and percents of it, are of the rest")
    for engine in sorted(set(results["engines"].values()) - {"torch"}):
        names = [name for name, used in results["engines"].items() if used == engine]
        say(f"Run by {engine}, and not by eager torch: {', '.join(names)}")
    _print_layers(results)
    say(f"Beam selection, common to all: {results['beam_selection_ms_per_drop']:.3g} ms/drop")
    gaps = [f"{name} {m['stationarity']:.1e}" for name, m in methods.items() if "stationarity" in m]
    if gaps:
        say(f"Stationarity gap (median; 0 at a local optimum): {', '.join(gaps)}")
    for name, m in methods.items():
        if "converged" in m:
            say(f"{name}: {m['converged']:.0%} converged; {m['iterations']:.1f} iterations a drop")


def mean_power_note(names: Iterable[str]) -> str:
    """Return the line that goes under a table with any of the book's precoders."""
    return f"These keep an AP's power only on average, and not in each fading: {', '.join(names)}"


def _print_layers(results: dict[str, Any]) -> None:
    """Say which model ran, and with how many layers."""
    if "layers" not in (ours := results["methods"].get("unfolded", {})):
        return
    mean, most = ours["layers"], ours["most_layers"]
    layers = counted(most, "layer") if mean == most else f"{mean:.1f} layers a drop, at most {most}"
    model = "" if "tuned" in results else f" the model {results['model'].removesuffix('.ckpt')},"
    unfinished = f"; {n:,} unfinished" if (n := ours.get("unfinished_drops")) else ""
    say(f"unfolded ran{model} with {layers}{unfinished}")


def _print_air(results: dict[str, Any]) -> None:
    """Say how slots were run, and what pilots and feedback took of each rate."""
    if "tuned" in results:
        feedback, speed = results["config"]["feedback"], results["scenario"].get("speed_kmh")
        moving = "" if speed is None else f" at {speed:g} km/h"
        reports = f"{feedback['bits']} bits, {counted(feedback['delay_slots'], 'slot')} late"
        say(f"The times are slots{moving}: estimates are a slot late, and gains have {reports}")
        for name, tuning in results["tuned"].items():
            say(f"Tuned for {name}: {', '.join(f'{key}={x}' for key, x in tuning.items())}")
    if shares := results.get("data_share"):
        left = ", ".join(f"{name} {share:.1%}" for name, share in shares.items())
        say(f"All rates are net of pilots and feedback, which leave this share for data: {left}")


def print_hunt(rows: Sequence[dict[str, Any]]) -> None:
    """Print each scheme's worst scenarios, and how well its warnings tell them from the good."""
    say(f"To repeat a scenario, give its overrides, drops={rows[0]['drops']} and your own keys")
    for scheme in dict.fromkeys(row["scheme"] for row in rows):
        own = [x for x in rows if x["scheme"] == scheme and x["percent_of_best"] is not None]
        own.sort(key=lambda row: row["percent_of_best"])
        say(f"\n{scheme}: the worst of {counted(len(own), 'scenario')}")
        say("% of best  layers  warned  overrides")  # no table, which would cut the overrides
        poor = [row for row in own if row["percent_of_best"] < POOR_PERCENT]
        for row in own[:WORST] + [row for row in poor[WORST:] if not row["warned"]]:
            layers, warned = row["layers"] or 0, "yes" if row["warned"] else "no"
            say(f"{row['percent_of_best']:9.1f}  {layers:6.0f}  {warned:>6}  {row['value']}")
        good = [row for row in own if row["percent_of_best"] > GOOD_PERCENT]
        for name, some in ((f"Under {POOR_PERCENT}", poor), (f"Over {GOOD_PERCENT}", good)):
            say(f"{name}% of best: {len(some)}, of which {sum(x['warned'] for x in some)} warned")


def print_speed(rows: Sequence[dict[str, Any]], headline: dict[str, Any], measure: str) -> None:
    """Print the benchmark's timings, and what each rival needs to reach the network's rate."""
    timings, costs = [], []
    for row in rows:
        labels = [row["method"] or "(beams)", row["mode"], row["stage"]]
        median, low, high = (1000 * row[key] for key in ("ms_per_drop", "ms_q1", "ms_q3"))
        times = [f"{median:,.1f}", f"{low:,.0f}-{high:,.0f}"]
        digits = {"sum_rate": 2, "peak_mb": 1, "compile_s": 0}
        rest = ["" if row[key] is None else f"{row[key]:,.{n}f}" for key, n in digits.items()]
        timings.append([*labels, str(row["batch"]), str(row["threads"]), *times, *rest])
    header = "method", "mode", "stage", "batch", "threads", "µs/drop", "quartiles"
    print_table([*header, measure, "peak MB", "compile s"], timings, labels=3)
    say("\nTo reach the network's rate, in multiples of what it needs; one thread, all eager:")
    for name, rival in headline["rivals"].items():
        rounds = f"{'' if rival['rate_reached'] else 'over '}{rival['rounds']}"
        costs.append([name, rival["settings"], rounds, *(f"{rival[key]:,.1f}" for key in _RATIOS)])
    print_table(["solver", "settings", "iterations", *_RATIOS.values()], costs, labels=2)
    if ratio := headline["rivals"]["tuned lbfgs"].get("kernel_ratio"):
        say(f"With both in the kernel, tuned lbfgs takes {ratio:.1f} times as long as the network.")
    work = f"The network does {headline['flops_per_drop'] / 1e6:.2f} MFLOP a drop"
    share, peak = headline["share_of_sgemm"], headline["sgemm_gflops"]["1"]
    say(f"{work}; at its fastest, {share:.0%} of this machine's sgemm rate, {peak:.0f} GFLOP/s.")
