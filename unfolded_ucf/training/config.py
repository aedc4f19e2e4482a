"""The schema of `train.py`. docs/training.md explains each key."""

from dataclasses import dataclass

from unfolded_ucf.base import limits
from unfolded_ucf.base.errors import InputError
from unfolded_ucf.base.settings import Settings, within
from unfolded_ucf.runs.job import Job
from unfolded_ucf.training.mixture import Mixture
from unfolded_ucf.unfolded.network import PAPER_LAYER, NetworkSpec


@dataclass(frozen=True, kw_only=True)
class TrainerConfig(Settings):
    """How long, on how many processes, and how often to look. `batch_size` is per process."""

    section = "trainer."

    max_steps: int = within(1000, 1, 10**8)
    batch_size: int = within(32, 1, 4096)
    devices: int = within(1, 1, 64)
    num_nodes: int = within(1, 1, 1024)
    validate_every: int = within(100, 1, 10**8)
    validation_drops: int = within(32, 1, 4096)
    save_every: int = within(50, 1, 100)

    @property
    def processes(self) -> int:
        """On all nodes together."""
        return self.devices * self.num_nodes


@dataclass(frozen=True, kw_only=True)
class OptimizerConfig(Settings):
    """Adam with warm-up and cosine decay. `every_layer` weighs the earlier layers in the loss."""

    section = "optimizer."

    lr: float | None = within(None, 1e-12, 1e12)
    mlp_lr_scale: float = within(0.3, 0, 1000)
    warmup_steps: int = within(20, 1, limits.ITERATIONS)
    clip_norm: float = within(1.0, 1e-12, 1e12)
    every_layer: float = within(0.0, 0, 1000)


@dataclass(frozen=True, kw_only=True)
class Training(Job):
    """One training run. `init` names a model to fine-tune, and `resume` a run to go on with."""

    model: NetworkSpec = NetworkSpec()
    mix: Mixture = Mixture()
    trainer: TrainerConfig = TrainerConfig()
    optimizer: OptimizerConfig = OptimizerConfig()
    init: str | None = None
    resume: str | None = None

    @property
    def peak_lr(self) -> float:
        """As set, or else by the case: a fine-tuned model has little way to go, the paper's far."""
        fresh = 0.15 if self.model.layer == PAPER_LAYER else 0.03
        return self.optimizer.lr or (0.001 if self.init else fresh)

    def check(self) -> None:
        super().check()
        if self.channels.split != "all":
            raise InputError("channels.split is for evaluation: training splits the file itself")
        if any(p.pilot_power_db for p in self.mix.every_part()) and self.pilots.power_w is None:
            raise InputError("mix.pilot_power_db is relative to pilots.power_w: set that too")
