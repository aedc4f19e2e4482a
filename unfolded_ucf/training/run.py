"""One training run, from a config to checkpoints."""

import os
from dataclasses import replace
from pathlib import Path
from typing import Any

import lightning
import torch
from lightning.pytorch.plugins.environments import (
    ClusterEnvironment,
    LightningEnvironment,
    SLURMEnvironment,
)
from lightning.pytorch.strategies import DDPStrategy

from unfolded_ucf.base.errors import InputError
from unfolded_ucf.base.machine import find_device, threads_for
from unfolded_ucf.base.terminal import Progress, say
from unfolded_ucf.channels.drop_set import count_dropped
from unfolded_ucf.channels.randomness import seeded_generator
from unfolded_ucf.kernel.compiled import use_compiler
from unfolded_ucf.problem.objectives import OBJECTIVES
from unfolded_ucf.training import slurm
from unfolded_ucf.training.callbacks import (
    RequireFinite,
    SaveBest,
    SaveLast,
    Saver,
    ShowProgress,
    UseThreads,
)
from unfolded_ucf.training.config import TrainerConfig, Training
from unfolded_ucf.training.data import ChannelData
from unfolded_ucf.training.logger import Board
from unfolded_ucf.training.module import RateMaximiser
from unfolded_ucf.training.signals import StopOnSignal
from unfolded_ucf.training.splits import announce_splits
from unfolded_ucf.training.validation import reference_for
from unfolded_ucf.unfolded.checkpoints import Checkpoint, build_network
from unfolded_ucf.unfolded.network import PAPER_LAYER, NetworkSpec
from unfolded_ucf.unfolded.ranges import spanning


def cluster_environment(settings: TrainerConfig) -> ClusterEnvironment | None:
    """Who starts the processes. Outside SLURM, Lightning finds that out by itself."""
    if slurm.starts_the_processes(settings.devices, settings.num_nodes):
        return SLURMEnvironment(auto_requeue=False)  # its way would bypass our checkpoints
    return None if slurm.started_tasks() is None else LightningEnvironment()


def is_first_process(config: Training) -> bool:
    """Whether this process owns the run folder. Lightning only knows once it has begun."""
    ranks = ("RANK", "LOCAL_RANK", "NODE_RANK", "GROUP_RANK", "SLURM_PROCID")
    return config.trainer.processes == 1 or all(os.environ.get(r, "0") == "0" for r in ranks)


class Run:
    """Building one checks all its input and writes nothing; `fit` does the work.

    `earlier` is the checkpoint that `config.resume` or `config.init` names, and `attempt` is
    the result of `slurm.attempt_record`.
    """

    def __init__(
        self, config: Training, earlier: Checkpoint | None, attempt: dict[str, Any] | None
    ) -> None:
        self.config, self.device = config, find_device(config.device)
        self.first = is_first_process(config)
        self.environment = cluster_environment(config.trainer)
        resumed = earlier if config.resume else None
        self.data = ChannelData(config)
        nominal = self.data.nominal
        # srun gives each task cores of its own, and other processes share the machine's.
        sharing = 1 if isinstance(self.environment, SLURMEnvironment) else config.trainer.devices
        self.threads = threads_for(nominal.users * nominal.streams, nominal.chains, sharing)
        torch.set_num_threads(self.threads)
        objective = OBJECTIVES[config.objective]
        network = (
            earlier.network
            if earlier
            else build_network(config.model, config.signal, config.seed, objective)
        )
        network.set_objective(objective, seeded_generator(config.seed, "train", "weights"))
        if nominal.user_antennas > 1 and not network.supports_user_antennas:
            raise InputError(
                "model=paper does not support users with several antennas: use another"
            )
        self.reference = reference_for(
            nominal.user_antennas, config.signal == "coherent", config.objective
        )
        network.freeze_unlearned()
        if not any(parameter.requires_grad for parameter in network.parameters()):
            raise InputError("this model has nothing to learn: set model.learn=[beta,steps]")

        seen = earlier.seen if earlier else torch.zeros(0, dtype=torch.long, device="cpu")
        if self.data.file:
            used = announce_splits(self.data, self.first)
            if resumed and not torch.isin(used, seen).all():
                raise InputError(
                    f"{self.data.file.path} has changed since this run began: restore it"
                )
            seen = torch.cat([seen, used]).unique()
        elif self.first:
            count_dropped(self.data.regimes["nominal"])
        # Left out, so that a checkpoint does not depend on where or in how many goes it was made.
        record = replace(config, run_dir=None, overwrite=False, resume=None, plugins=()).plain()
        if self.data.file:
            record["channels"]["path"] = str(self.data.file.path.resolve())
        network.trained_for = spanning(self.data.extremes(), network.trained_for)
        step, progress = (resumed.step, resumed.progress) if resumed else (0, {})
        progress.pop("job", None)
        progress |= {"job": attempt} if attempt else {}
        self.checkpoint = Checkpoint(network, record, step, seen, progress)

    def fit(self, folder: Path) -> dict[str, float]:
        """Train, and return the best checkpoint's percent of `reference` in each regime."""
        config, checkpoint, settings = self.config, self.checkpoint, self.config.trainer
        if not (folder / "checkpoints" / "best.ckpt").exists():
            checkpoint.progress.pop("best_score", None)
        if checkpoint.step == settings.max_steps:  # resumed, but there is nothing left to do
            for path in (folder / "checkpoints" / name for name in ("best.ckpt", "last.ckpt")):
                if self.first and not path.exists():
                    checkpoint.save(path)
            return checkpoint.progress["best_percents"]
        if config.compile:
            use_compiler(checkpoint.network, say, training=True)
        module = RateMaximiser(checkpoint, config, self.reference)
        saver = Saver(module, folder / "checkpoints")
        bar = Progress("training", settings.max_steps, checkpoint.step, shown=self.first)
        with bar, StopOnSignal(saver) as stop_on_signal:
            callbacks = [
                UseThreads(self.threads),
                RequireFinite(saver.folder / "last.ckpt"),
                SaveLast(saver, settings.save_every),
                SaveBest(saver),
                ShowProgress(bar),
                stop_on_signal,
            ]
            trainer = self._trainer(folder, callbacks)
            if checkpoint.step % settings.validate_every == 0:
                trainer.validate(module, datamodule=self.data, verbose=False)
            trainer.fit(module, datamodule=self.data)
        return saver.progress["best_percents"]

    def _trainer(self, folder: Path, callbacks: list[lightning.Callback]) -> lightning.Trainer:
        settings = self.config.trainer
        several, remaining = settings.processes > 1, settings.max_steps - self.checkpoint.step
        one_gpu = self.device.type != "cpu" and self.device.index is not None and not several
        model = self.config.model  # a user's layer may leave a parameter out, and order 0 does
        may_skip = (
            model.layer not in (NetworkSpec.layer, PAPER_LAYER) or model.order == 0 or model.robust
        )
        return lightning.Trainer(
            accelerator=self.device.type,
            devices=[self.device.index] if one_gpu else settings.devices,
            num_nodes=settings.num_nodes,
            strategy=DDPStrategy(find_unused_parameters=may_skip) if several else "auto",
            plugins=self.environment,
            max_steps=remaining,
            reload_dataloaders_every_n_epochs=1,  # an epoch ends at each validation
            use_distributed_sampler=False,
            num_sanity_val_steps=0,
            inference_mode=False,
            gradient_clip_val=self.config.optimizer.clip_norm,
            callbacks=callbacks,
            logger=Board(folder),
            log_every_n_steps=1,  # `Board` thins them out, by a step that survives resuming
            # Under SLURM, Lightning starts from any hpc_ckpt_N.ckpt in this folder, unasked.
            default_root_dir=folder / "checkpoints",
            enable_checkpointing=False,
            enable_progress_bar=False,
            enable_model_summary=False,
        )
