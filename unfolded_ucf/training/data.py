"""Training batches and validation regimes, synthesized or from a file."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import lightning
import torch
from torch.utils.data import DataLoader

from unfolded_ucf.base import limits
from unfolded_ucf.base.errors import InputError
from unfolded_ucf.channels.clusters import with_clusters
from unfolded_ucf.channels.drop_set import DropSet
from unfolded_ucf.channels.drops import Drops, join
from unfolded_ucf.channels.estimation import Pilots, estimate
from unfolded_ucf.channels.randomness import seeded_generator, uniform
from unfolded_ucf.channels.scenario import Scenario
from unfolded_ucf.channels.synthesis import draw
from unfolded_ucf.files.channel_file import Use
from unfolded_ucf.problem.beamspace_problem import BeamspaceProblem, to_beamspace_problem
from unfolded_ucf.training.config import Training
from unfolded_ucf.training.mixture import CHOICES, RANGES, Mixture, fitted

SUBCARRIERS = 8
"""Of a band, spread over it. So many choose the beams, and one of them is each drop's example."""


class Regime(NamedTuple):
    """A validation batch: all the drops of one regime."""

    name: str
    chunks: list[BeamspaceProblem]


class ChannelData(lightning.LightningDataModule):
    """Each batch is a function of (seed, step, rank), so a resumed run sees what it would have."""

    def __init__(self, config: Training) -> None:
        super().__init__()
        self.config = config
        self.file = config.open_channels(Use(split=True, most_subcarriers=SUBCARRIERS))
        # What the user set is never drawn, and a file brings its own networks and powers.
        self.mix = Mixture() if self.file else config.mix
        self.given = config.given
        if "subcarriers" in self.given:
            self.given["subcarriers"] = min(SUBCARRIERS, self.given["subcarriers"])
        self.nominal = self.file.scenario if self.file else fitted({}, self.given)
        self.regimes = self._regimes()
        for drop_set in self.regimes.values():
            s = drop_set.scenario
            most = 2 * limits.DROP_ENTRIES // math.prod(s.shape)
            if config.trainer.batch_size > most:
                raise InputError(
                    f"a batch of {s.aps} APs and {s.users} users would not fit in memory: "
                    f"set trainer.batch_size to {most} or less"
                )

    def train_dataloader(self) -> DataLoader[Any]:
        """This process's batches for one epoch, which is the steps up to the next validation."""
        assert self.trainer is not None
        first, every = self.trainer.lightning_module.step, self.config.trainer.validate_every
        assert isinstance(first, int)
        end = min(first - first % every + every, self.config.trainer.max_steps)
        return _loader(range(first, end), partial(self.batch, rank=self.trainer.global_rank))

    def val_dataloader(self) -> DataLoader[Any]:
        """Every regime, for every process."""
        return _loader(self._validation_batches, lambda regime: regime)

    @cached_property
    def _validation_batches(self) -> list[Regime]:
        return [
            Regime(name, [self._posed(drops, drop_set.scenario) for drops in drop_set.chunks()])
            for name, drop_set in self.regimes.items()
        ]

    def batch(self, step: int, rank: int) -> BeamspaceProblem:
        """All ranks draw one scenario, so that they take equally long, and each its own drops."""
        config = self.config
        shared = seeded_generator(config.seed, "train", step)
        own = seeded_generator(config.seed, "train", step, rank)
        scenario, part = (
            self.mix.draw(self.given, shared) if not self.file else (self.nominal, self.mix)
        )
        count = max(1, round(config.trainer.batch_size * part.batch_scale))
        drops = self._from_file(count, own) if self.file else draw(scenario, count, own)
        pilots = config.pilots
        if part.pilot_power_db:
            pilots = _louder(pilots, float(_between(part.pilot_power_db, shared, 1)))
        drops = estimate(drops, pilots, scenario.noise_w, own)
        if part.power_db and self._power_is_drawn:
            gain = 10 ** (_between(part.power_db, own, count) / 20).view(-1, 1, 1, 1, 1, 1)
            known = None if drops.estimate is None else drops.estimate * gain
            error = None if drops.error is None else drops.error * gain.view(-1, 1, 1) ** 2
            drops = drops._replace(h=drops.h * gain, estimate=known, error=error)
        return self._posed(drops, scenario)

    def split(self, split: str) -> DropSet:
        """A split of the channel file."""
        assert self.file is not None
        config = self.config
        reader, numbers = self.file.split(split, config.seed)
        stream = "train" if split == "all" else split
        return DropSet(self.nominal, numbers, config.seed, stream, config.pilots, reader)

    def extremes(self) -> list[DropSet]:
        """Drops that span what training sees: the regimes, and the lower ends of each part."""
        nominal = self.regimes["nominal"]
        lower = [replace(nominal, scenario=self._corner(name, 0)) for name in self._parts()]
        return [*self.regimes.values(), *lower]

    def _posed(self, drops: Drops, scenario: Scenario) -> BeamspaceProblem:
        clustered = with_clusters(drops, scenario)
        posed = to_beamspace_problem(
            clustered, scenario, self.config.beams, self.config.signal, self.config.objective
        )
        if (band := scenario.subcarriers) == 1:
            return posed
        drop = torch.arange(len(drops.h), device=drops.h.device)
        return posed.take(drop * band + drop % band)

    def _parts(self) -> list[str]:
        named = zip(self.mix.parts, self.mix.every_part()[1:], strict=True)
        return [name for name, part in named if part.fits(self.given)]

    def _corner(self, name: str, end: int) -> Scenario:
        part = self.mix.parts[name]
        ends = {key: part[key][end] for key in RANGES + CHOICES if part.get(key)}
        corner = fitted(part.get("scenario", {}) | ends, self.given)
        db = part["power_db"][end] if part.get("power_db") and self._power_is_drawn else 0
        return replace(corner, power_w=corner.power_w * 10 ** (db / 10))

    @property
    def _power_is_drawn(self) -> bool:
        return not {"power_w", "noise_dbm", "snr_db"} & set(self.given)

    @cached_property
    def _training_drops(self) -> DropSet:
        return self.split("train")

    @cached_property
    def _in_memory(self) -> Drops | None:
        """The training drops of a file that is small enough to hold."""
        drop_set, s = self._training_drops, self.nominal
        small = len(drop_set) * math.prod(s.shape) <= 16 * limits.CHUNK_ENTRIES
        return replace(drop_set, pilots=Pilots()).first(len(drop_set)) if small else None

    def _from_file(self, count: int, generator: torch.Generator) -> Drops:
        reader, available = self._training_drops.file, len(self._training_drops)
        assert reader is not None
        index = torch.randint(available, (count,), generator=generator, device=generator.device)
        if self._in_memory is not None:
            return self._in_memory.take(index)
        drops = join([reader.read(number, number + 1) for number in index.tolist()])
        return drops.in_precision(torch.complex64)

    def _regimes(self) -> dict[str, DropSet]:
        """The nominal scenario; it with each end of each range, and each choice; and each part."""
        config, mix, given = self.config, self.mix, self.given
        if self.file:
            drop_set = self.split("validation")
            most = max(config.trainer.validation_drops, drop_set.chunk)
            return {"nominal": replace(drop_set, numbers=drop_set.numbers[:most])}
        cases = {"nominal": (self.nominal, config.pilots)}
        for key in (key for key in RANGES + CHOICES if key not in given):
            for value in getattr(mix, key):
                cases[f"{key}={value}"] = fitted({key: value}, given), config.pilots
        for db in mix.power_db if self._power_is_drawn else ():
            louder = replace(self.nominal, power_w=self.nominal.power_w * 10 ** (db / 10))
            cases[f"power_db={db:g}"] = louder, config.pilots
        for db in mix.pilot_power_db:
            cases[f"pilot_power_db={db:g}"] = self.nominal, _louder(config.pilots, db)
        for name in self._parts():
            cases[name] = self._corner(name, -1), config.pilots

        regimes: dict[str, DropSet] = {}
        for name, (scenario, pilots) in cases.items():
            if all(
                (_resolved(scenario), pilots) != (_resolved(r.scenario), r.pilots)
                for r in regimes.values()
            ):
                # About as many users in each regime, so that the large ones stay affordable.
                count = config.trainer.validation_drops * min(1, 8 / scenario.users)
                numbers = range(max(1, round(count)))
                regimes[name] = DropSet(scenario, numbers, config.seed, "validation", pilots)
        return regimes


def _loader(items: Any, make_batch: Callable[[Any], Any]) -> DataLoader[Any]:
    """One batch for each item, in order. The generator keeps the loader off the global one."""
    return DataLoader(items, batch_size=None, collate_fn=make_batch, generator=torch.Generator())


def _resolved(scenario: Scenario) -> Scenario:
    """With unset keys spelt out, so that equal scenarios compare equal."""
    return replace(
        scenario,
        rf_chains=scenario.chains,
        cluster=scenario.cluster or "nearest",
        cluster_size=scenario.cluster_members,
    )


def _between(ends: tuple[float, ...], generator: torch.Generator, count: int) -> torch.Tensor:
    return ends[0] + (ends[1] - ends[0]) * uniform(generator, count)


def _louder(pilots: Pilots, db: float) -> Pilots:
    assert pilots.power_w is not None
    return replace(pilots, power_w=pilots.power_w * 10 ** (db / 10))
