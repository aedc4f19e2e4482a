"""One training run, from a config to checkpoints."""

import os
from dataclasses import replace
from pathlib import Path

import lightning
import torch
from lightning.pytorch.loggers import TensorBoardLogger
from lightning.pytorch.strategies import DDPStrategy

from unfolded_ucf.base.errors import InputError
from unfolded_ucf.base.terminal import progress_bar, say
from unfolded_ucf.files.survey import survey
from unfolded_ucf.kernel.compiled import THREADED, use_compiler
from unfolded_ucf.problem.job import find_device
from unfolded_ucf.training.callbacks import Supervisor
from unfolded_ucf.training.config import Training
from unfolded_ucf.training.data import ChannelData
from unfolded_ucf.training.module import RateMaximiser
from unfolded_ucf.unfolded.checkpoints import Checkpoint, build_network
from unfolded_ucf.unfolded.ranges import spanning


def is_first_process(config: Training) -> bool:
    """Whether this process owns the run folder. Lightning only knows once `fit` has begun."""
    if config.trainer.devices * config.trainer.num_nodes == 1:
        return True
    ranks = ("RANK", "LOCAL_RANK", "NODE_RANK", "GROUP_RANK", "SLURM_PROCID")
    return all(os.environ.get(name, "0") == "0" for name in ranks)


class Run:
    """Building one checks all its input and writes nothing; `fit` does the work.

    `earlier` is the checkpoint that `config.resume` or `config.init` names.
    """

    def __init__(self, config: Training, earlier: Checkpoint | None = None) -> None:
        self.config, self.device = config, find_device(config.device)
        self.first = is_first_process(config)
        resumed = earlier if config.resume else None
        self.data = ChannelData(config, resumed.step if resumed else 0)
        network = (
            earlier.network if earlier else build_network(config.model, config.signal, config.seed)
        )
        network.freeze_unlearned()
        if not any(parameter.requires_grad for parameter in network.parameters()):
            raise InputError("this model has nothing to learn: set model.learn=[beta,steps]")

        seen = earlier.seen if earlier else torch.zeros(0, dtype=torch.long, device="cpu")
        if self.data.file:
            seen = self._survey_file(seen, resumed is not None)
        # Left out, so that a checkpoint does not depend on where or in how many goes it was made.
        record = replace(config, run_dir=None, overwrite=False, resume=None, plugins=()).plain()
        if self.data.file:
            record["channels"]["path"] = str(self.data.file.path.resolve())
        ranges = spanning(self.data.extremes(), earlier.trained_for if earlier else {})
        progress = resumed.progress if resumed else {}
        self.checkpoint = Checkpoint(network, record, self.data.first_step, ranges, seen, progress)

    def fit(self, folder: Path) -> dict[str, float]:
        """Train, and return the best checkpoint's percent of `wmmse` in each validation regime."""
        config, checkpoint, settings = self.config, self.checkpoint, self.config.trainer
        if not (folder / "checkpoints" / "best.ckpt").exists():
            checkpoint.progress.pop("best_score", None)
        if checkpoint.step == settings.max_steps:  # resumed, but there is nothing left to do
            for path in (folder / "checkpoints" / name for name in ("best.ckpt", "last.ckpt")):
                if self.first and not path.exists():
                    checkpoint.save(path)
            return checkpoint.progress["best_percents"]
        nominal = self.data.nominal
        if "OMP_NUM_THREADS" not in os.environ and nominal.users**2 * nominal.chains < THREADED:
            torch.set_num_threads(1)  # more gain little, and on a busy machine cost a lot
        if config.compile:
            use_compiler(checkpoint.network, say, training=True)
        module = RateMaximiser(checkpoint.network, config, checkpoint.progress.get("adam"))
        several = settings.devices * settings.num_nodes > 1
        one_gpu = self.device.type != "cpu" and self.device.index is not None and not several
        with progress_bar(self.first) as progress:
            supervisor = Supervisor(
                module, checkpoint, self.data.regimes, folder / "checkpoints", progress
            )
            logger = TensorBoardLogger(folder, "tensorboard", "", default_hp_metric=False)
            trainer = lightning.Trainer(
                accelerator=self.device.type,
                devices=[self.device.index] if one_gpu else settings.devices,
                num_nodes=settings.num_nodes,
                strategy=DDPStrategy(find_unused_parameters=True) if several else "auto",
                max_steps=settings.max_steps - checkpoint.step,
                callbacks=[supervisor],
                logger=logger if self.first else False,
                enable_checkpointing=False,
                enable_progress_bar=False,
                enable_model_summary=False,
            )
            trainer.fit(module, datamodule=self.data)
        return supervisor.best_percents

    def _survey_file(self, seen: torch.Tensor, resumed: bool) -> torch.Tensor:
        """Say what the file holds, and add its training and validation drops to `seen`."""
        assert self.data.file is not None
        whole = survey(replace(self.data.source("train"), numbers=self.data.file.split("all")))
        train, validation, test = map(self.data.file.split, ("train", "validation", "test"))
        if self.first:
            say(whole.text)
            say(
                f"Drops 0-{train[-1]} train, {validation[0]}-{validation[-1]} validate, and "
                f"{test[0]}-{test[-1]} are kept for testing. A file replaces the mix."
            )
        used = whole.fingerprints[: test[0]]
        used = used[used != 0]
        if resumed and not torch.isin(used, seen).all():
            raise InputError(f"{self.data.file.path} has changed since this run began: restore it")
        return torch.cat([seen, used]).unique()
