"""The schema of `train.py`."""

from dataclasses import dataclass
from pathlib import Path

from unfolded_ucf.base import limits
from unfolded_ucf.base.errors import InputError
from unfolded_ucf.base.settings import Settings, within
from unfolded_ucf.problem.hardening import HARDENING
from unfolded_ucf.runs.job import Job
from unfolded_ucf.training.mixture import Mixture
from unfolded_ucf.unfolded.network import PAPER_LAYER, NetworkSpec


@dataclass(frozen=True, kw_only=True)
class TrainerConfig(Settings):
    """A run's length, processes and intervals."""

    section = "trainer."

    max_steps: int = within(1000, 1, 10**8)
    """The optimiser's steps."""
    batch_size: int = within(32, 1, 4096)
    """The drops of a step, in each process."""
    devices: int = within(1, 1, 64)
    """The processes on each machine."""
    num_nodes: int = within(1, 1, 1024)
    """The machines."""
    validate_every: int = within(100, 1, 10**8)
    """The steps from one validation to the next."""
    validation_drops: int = within(32, 1, 4096)
    """The drops of each regime. Those of more than 8 users get fewer."""
    save_every: int = within(50, 1, 100)
    """The most steps from one `last.ckpt` to the next."""

    @property
    def processes(self) -> int:
        """Count the processes on all nodes together."""
        return self.devices * self.num_nodes


@dataclass(frozen=True, kw_only=True)
class OptimizerConfig(Settings):
    """Adam, whose learning rate warms up and then decays by a cosine."""

    section = "optimizer."

    lr: float | None = within(None, 1e-12, 1e12)
    """The peak learning rate. Unset, it is 0.03; 0.15 for `model=paper`; 0.001 with `init`."""
    mlp_lr_scale: float = within(0.3, 0, 1000)
    """The MLPs' learning rate, over that of the rest."""
    warmup_steps: int = within(20, 1, limits.ITERATIONS)
    """The steps over which the rate rises."""
    clip_norm: float = within(1.0, 1e-12, 1e12)
    """The gradient's greatest norm."""
    every_layer: float = within(0.0, 0, 1000)
    """The weight of the earlier layers' losses, for a network that may be stopped early."""
    sum_rate: float = within(0.0, 0, 1000)
    """The weight of the sum-rate's loss, beside that of another objective."""


@dataclass(frozen=True, kw_only=True)
class Training(Job):
    """A run trains a new model, fine-tunes the one that `init` names, or goes on from `resume`."""

    model: NetworkSpec = NetworkSpec()
    mix: Mixture = Mixture()
    trainer: TrainerConfig = TrainerConfig()
    optimizer: OptimizerConfig = OptimizerConfig()
    init: str | None = None
    """A shipped model or a checkpoint to fine-tune."""
    resume: str | None = None
    """The `last.ckpt` of a run to go on with."""

    @property
    def peak_lr(self) -> float:
        """Return `optimizer.lr`, or a default: low for fine-tuning, high for the paper's layer."""
        fresh = 0.15 if self.model.layer == PAPER_LAYER else 0.03
        return self.optimizer.lr or (0.001 if self.init else fresh)

    @property
    def resumed_folder(self) -> Path | None:
        """Return the run folder of the checkpoint that `resume` names, if it names one."""
        return Path(self.resume).expanduser().resolve().parent.parent if self.resume else None

    def check(self) -> None:
        super().check()
        if self.bound == HARDENING and (self.model.tracks or self.model.layer == PAPER_LAYER):
            raise InputError(
                "bound=hardening is not for a tracker or model=paper: use model=shipped"
            )
        if self.channels.split != "all":
            raise InputError("channels.split is for evaluation: training splits the file itself")
        draws_pilots = any(p.pilot_power_db or p.pilot_count for p in self.mix.every_part())
        if draws_pilots and self.pilots.power_w is None:
            raise InputError(
                "mix.pilot_power_db and .pilot_count need pilots.power_w: set that too"
            )
