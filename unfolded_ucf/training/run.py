"""One training run, from a config to checkpoints."""

import os
from dataclasses import replace
from pathlib import Path
from typing import Any

import lightning
import torch
from lightning.pytorch.callbacks import LambdaCallback
from lightning.pytorch.plugins.environments import LightningEnvironment, SLURMEnvironment
from lightning.pytorch.strategies import DDPStrategy

from unfolded_ucf.base.errors import InputError
from unfolded_ucf.base.machine import find_device, threads_for
from unfolded_ucf.base.terminal import Progress, say
from unfolded_ucf.channels.drop_set import count_dropped_links
from unfolded_ucf.channels.randomness import seeded_generator
from unfolded_ucf.channels.validity import warn_of_channel_model
from unfolded_ucf.kernel.compiled import use_compiler
from unfolded_ucf.problem.objectives import OBJECTIVES
from unfolded_ucf.training import episodes, slurm
from unfolded_ucf.training.config import Training
from unfolded_ucf.training.data import ChannelData
from unfolded_ucf.training.logger import ChartLogger
from unfolded_ucf.training.module import RateMaximiser
from unfolded_ucf.training.saving import Checkpointer
from unfolded_ucf.training.signals import StopOnSignal
from unfolded_ucf.training.splits import announce_splits
from unfolded_ucf.training.validation import reference_for
from unfolded_ucf.unfolded.checkpoints import Checkpoint, build_network
from unfolded_ucf.unfolded.network import PAPER_LAYER, NetworkSpec
from unfolded_ucf.unfolded.ranges import trained_ranges

_RANK_VARIABLES = ("RANK", "LOCAL_RANK", "NODE_RANK", "GROUP_RANK", "SLURM_PROCID")


class Run:
    """Building a run checks all its input and writes nothing. `fit` does the work.

    `earlier` is the checkpoint that `config.resume` or `config.init` names, and `attempt` is
    the result of `slurm.attempt_record`.
    """

    def __init__(
        self, config: Training, earlier: Checkpoint | None, attempt: dict[str, Any] | None
    ) -> None:
        self.config, self.device, settings = config, find_device(config.device), config.trainer
        # The first process owns the run folder. Lightning knows the ranks only once it has begun.
        ranks = {os.environ.get(name, "0") for name in _RANK_VARIABLES}
        self.is_first = settings.processes == 1 or ranks == {"0"}
        self.by_srun = slurm.starts_the_processes(settings.devices, settings.num_nodes)
        resumed = earlier if config.resume else None
        self.data = ChannelData(config)
        nominal = self.data.nominal
        # srun gives each task cores of its own, and other processes share the machine's.
        sharing = 1 if self.by_srun else settings.devices
        self.threads = threads_for(nominal.users * nominal.streams, nominal.chains, sharing)
        torch.set_num_threads(self.threads)
        objective = OBJECTIVES[config.objective]
        if earlier:
            network = earlier.network
        else:
            network = build_network(config.model, config.signal, config.seed, objective)
        network.set_objective(objective, seeded_generator(config.seed, "train", "weights"))
        network.bound = config.bound
        if nominal.user_antennas > 1 and not network.supports_user_antennas:
            raise InputError("model=paper does not support users' antennas: use another model")
        share = nominal.coherent_share(config.signal)
        self.reference = reference_for(nominal.user_antennas, share, config)
        self.reference = episodes.REFERENCE if config.model.tracks else self.reference
        network.freeze_unlearned()
        if not any(parameter.requires_grad for parameter in network.parameters()):
            raise InputError("this model has nothing to learn: set model.learn=[beta,steps]")

        # Left out, so that a checkpoint does not depend on where or in how many goes it was made.
        record = replace(config, run_dir=None, overwrite=False, resume=None, plugins=()).plain()
        seen = earlier.seen if earlier else torch.zeros(0, dtype=torch.long, device="cpu")
        if file := self.data.file:
            used = announce_splits(self.data, self.is_first)
            if resumed and not torch.isin(used, seen).all():
                raise InputError(f"{file.path} has changed since this run began: restore it")
            seen = torch.cat([seen, used]).unique()
            record["channels"]["path"] = str(file.path.resolve())
        elif self.is_first:
            warn_of_channel_model(nominal, config.given)
            count_dropped_links(self.data.regimes["nominal"])
        if self.is_first and nominal.user_antennas > 1 and "streams" not in config.given:
            say(nominal.one_stream_note)
        network.trained_for = trained_ranges(self.data.extremes(), network.trained_for)
        step, progress = (resumed.step, resumed.progress) if resumed else (0, {})
        progress.pop("job", None)
        progress |= {"job": attempt} if attempt else {}
        self.checkpoint = Checkpoint(network, record, step, seen, progress)

    def fit(self, folder: Path) -> dict[str, float]:
        """Train, and return the best checkpoint's percent of `reference` in each regime."""
        config, checkpoint, settings = self.config, self.checkpoint, self.config.trainer
        best, last = folder / "checkpoints/best.ckpt", folder / "checkpoints/last.ckpt"
        if not best.exists():
            checkpoint.progress.pop("best_score", None)
        if checkpoint.step == settings.max_steps:  # resumed, but there is nothing left to do
            for path in (best, last):
                if self.is_first and not path.exists():
                    checkpoint.save(path)
            return checkpoint.progress["best_percents"]
        if config.compile:
            use_compiler(checkpoint.network, say, training=True)
        module = RateMaximiser(checkpoint, config)
        if config.model.tracks:
            module = episodes.EpisodeMaximiser(checkpoint, config, self.data.nominal.times)
        checkpointer = Checkpointer(module, best.parent, settings.save_every)
        bar = Progress("training", settings.max_steps, checkpoint.step, shown=self.is_first)

        def show_score(*_: Any) -> None:
            bar.description = f"training: {module.score:.1f}% of {self.reference}"

        hooks = LambdaCallback(
            setup=lambda *_, **__: torch.set_num_threads(self.threads),  # Lightning has set its own
            on_train_batch_end=lambda *_: bar.advance(),
            on_validation_batch_end=lambda *_: bar.advance(0),  # the first validation can be long
            on_validation_end=show_score,
        )
        with bar, StopOnSignal(checkpointer) as stop_on_signal:
            trainer = self._trainer(folder, [checkpointer, hooks, stop_on_signal])
            if checkpoint.step % settings.validate_every == 0:
                trainer.validate(module, datamodule=self.data, verbose=False)
            trainer.fit(module, datamodule=self.data)
        return checkpointer.progress["best_percents"]

    def _trainer(self, folder: Path, callbacks: list[lightning.Callback]) -> lightning.Trainer:
        settings, model = self.config.trainer, self.config.model
        several, remaining = settings.processes > 1, settings.max_steps - self.checkpoint.step
        one_gpu = self.device.type != "cpu" and self.device.index is not None and not several
        is_plugin = model.layer not in (NetworkSpec.layer, PAPER_LAYER)
        may_skip = is_plugin or model.order == 0 or model.robust  # may leave a parameter unused
        # Outside SLURM, Lightning finds out by itself who starts the processes.
        without_srun = None if slurm.started_tasks() is None else LightningEnvironment()
        return lightning.Trainer(
            accelerator=self.device.type,
            devices=[self.device.index] if one_gpu else settings.devices,
            num_nodes=settings.num_nodes,
            strategy=DDPStrategy(find_unused_parameters=may_skip) if several else "auto",
            # Lightning's way of requeueing would bypass our checkpoints.
            plugins=SLURMEnvironment(auto_requeue=False) if self.by_srun else without_srun,
            max_steps=remaining,
            reload_dataloaders_every_n_epochs=1,  # an epoch ends at each validation
            use_distributed_sampler=False,
            num_sanity_val_steps=0,
            inference_mode=False,
            gradient_clip_val=self.config.optimizer.clip_norm,
            callbacks=callbacks,
            logger=ChartLogger(folder, "tensorboard", version="", default_hp_metric=False),
            log_every_n_steps=1,  # the logger thins them out, by a step that survives resuming
            # Under SLURM, Lightning starts from any hpc_ckpt_N.ckpt in this folder, unasked.
            default_root_dir=folder / "checkpoints",
            enable_checkpointing=False,
            enable_progress_bar=False,
            enable_model_summary=False,
        )
