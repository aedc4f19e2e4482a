"""`python evaluate.py`, and `ucf-evaluate`."""

from pathlib import Path
from typing import Any

from hydra.core.hydra_config import HydraConfig

from unfolded_ucf.base.errors import InputError
from unfolded_ucf.base.terminal import say
from unfolded_ucf.cli.folders import claim, save_config
from unfolded_ucf.cli.launch import launch
from unfolded_ucf.evaluation.config import Evaluation, Study


def main() -> None:
    """Evaluate, as the command line says."""
    launch("evaluate", Evaluation(study=Study()).plain(), evaluate)


def evaluate(values: dict[str, Any]) -> None:
    """Run one comparison or study from its composed config."""
    config = Evaluation.build(values | {"study": _study(values.get("study"))})

    # matplotlib is slow to import, and a mistake should not wait for it
    from unfolded_ucf.benchmark.calls import Calls
    from unfolded_ucf.benchmark.speed import Benchmark
    from unfolded_ucf.evaluation.comparison import Comparison
    from unfolded_ucf.evaluation.hunt import Hunt
    from unfolded_ucf.evaluation.studies import Sweep, load_study, show

    if config.replot is not None:
        csv_path = Path(config.replot).expanduser()
        study, folder = load_study(csv_path), csv_path.parent
        if config.run_dir is not None:
            folder = claim("plot", config, lambda _: [f"{study.name}.p??"])
        show(csv_path, study, folder)
    elif config.study is None:
        comparison = Comparison(config)
        folder = claim("evaluate", config, comparison.outputs)
        save_config(folder / "evaluation.yaml", config.plain())
        comparison.run(folder)
    else:
        engines: dict[str, Any] = {"sweep": Sweep, "speed": Benchmark, "calls": Calls, "hunt": Hunt}
        engine = engines[config.study.kind](config)
        folder = claim(config.study.name, config, engine.outputs)
        engine.run(folder)
    say(f"Results are in {folder}")


def _study(values: Any) -> dict[str, Any] | None:
    """Return the study's keys, named after its file, or None if no study was asked for."""
    chosen = HydraConfig.get().runtime.choices.get("study")
    if values is None or values == Study().plain():
        if chosen:
            raise InputError(f"study={chosen} sets nothing: give it `vary` and `schemes`")
        return None
    if chosen and isinstance(values, dict) and values.get("name") == Study.name:
        return values | {"name": Path(chosen).name.removesuffix(".yaml")}
    return values
