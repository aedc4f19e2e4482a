"""The run's TensorBoard files."""

from collections.abc import Mapping
from pathlib import Path

from lightning.pytorch.loggers import TensorBoardLogger
from lightning.pytorch.utilities import rank_zero_only

from unfolded_ucf.base.storage import writing

LOG_TRAINING_EVERY = 10
_CHARTS = {
    "validation": ["Multiline", ["^val/", "^train/(sum_rate|proportional_fair|max_min)"]],
    "by layer": ["Multiline", ["^val_layers/"]],
    "percent of wmmse": ["Multiline", ["^val_percent_of_"]],
}


class ChartLogger(TensorBoardLogger):
    """This logger adds our charts to Lightning's, and writes at once, so that a full disk shows."""

    _has_charts = False

    @rank_zero_only
    def log_metrics(self, metrics: Mapping[str, float], step: int | None = None) -> None:
        if "train/loss" in metrics and step and step % LOG_TRAINING_EVERY:
            return
        with writing(Path(self.log_dir)):
            if not self._has_charts:
                self.experiment.add_custom_scalars({"sum-rate": _CHARTS})
                self._has_charts = True
            super().log_metrics(metrics, step)
            self.experiment.flush()
