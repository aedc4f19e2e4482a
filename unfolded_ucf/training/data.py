"""Training batches and validation regimes, synthesized or from a file."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, TypeVar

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
from unfolded_ucf.channels.synthesis import draw, with_phase_errors
from unfolded_ucf.files.channel_file import Demand
from unfolded_ucf.problem.beamspace_problem import BeamspaceProblem, to_beamspace_problem
from unfolded_ucf.problem.hardening import HARDENING, check_hardening
from unfolded_ucf.tracking.episodes import (
    USUAL_SLOTS,
    WALKING_KMH,
    a_slot_late,
    check_slots,
    to_slots,
)
from unfolded_ucf.training.config import Training
from unfolded_ucf.training.mixture import ALL_KEYS, Mixture, merged_scenario

MOST_ROWS = 8
"""Training chooses beams on this many subcarriers, and times, and learns from one of a drop's."""
MOST_FADINGS = 16
"""Under the hardening bound, it learns from all of a drop's times, up to this many."""
Powered = TypeVar("Powered", Scenario, Pilots)


class ChannelData(lightning.LightningDataModule):
    """Each batch is a function of (seed, step, rank), so a resumed run sees what it would have."""

    def __init__(self, config: Training) -> None:
        super().__init__()
        self.config = config
        self._hardening = config.bound == HARDENING
        most_rows = None if config.model.tracks else MOST_FADINGS if self._hardening else MOST_ROWS
        needs_times = config.model.tracks or self._hardening
        self.file = config.open_channels(Demand(split=True, most_rows=most_rows, times=needs_times))
        # What the user set is never drawn, and a file brings its own networks and powers.
        self.mix = Mixture() if self.file else config.mix
        self.given = config.given
        if needs_times:
            self.given.setdefault("times", most_rows or USUAL_SLOTS)
        for key in {"subcarriers", "times"} & set(self.given):
            self.given[key] = min(most_rows or limits.TIMES, self.given[key])
        self._power_is_drawn = not {"power_w", "noise_dbm", "snr_db"} & set(self.given)
        self.nominal = self.file.scenario if self.file else merged_scenario({}, self.given)
        if config.model.tracks:
            check_slots(self.nominal, config.signal, config.beams)
        else:
            config.beams.check_lasting()
        self.regimes = self._regimes()
        for drop_set in self.regimes.values():
            s = drop_set.scenario
            if self._hardening:
                check_hardening(s, config.signal, s.times)
            most = 2 * limits.DROP_ENTRIES // math.prod(s.shape)
            if config.trainer.batch_size > most:
                raise InputError(
                    f"a batch of {s.aps} APs and {s.users} users would not fit in memory: "
                    f"set trainer.batch_size to {most} or less"
                )

    def train_dataloader(self) -> DataLoader[Any]:
        """Give this process's batches for one epoch: the steps up to the next validation."""
        trainer: Any = self.trainer
        first, every = trainer.lightning_module.step, self.config.trainer.validate_every
        end = min(first - first % every + every, self.config.trainer.max_steps)
        return _loader(range(first, end), partial(self.batch, rank=trainer.global_rank))

    def val_dataloader(self) -> DataLoader[Any]:
        """Give every process one batch for each regime: its name, and its drops in chunks."""
        return _loader(list(self._validation_chunks.items()), lambda batch: batch)

    @cached_property
    def _validation_chunks(self) -> dict[str, list[BeamspaceProblem]]:
        regimes = self.regimes.items()
        return {name: [self._problem(d, r.scenario) for d in r.chunks()] for name, r in regimes}

    def batch(self, step: int, rank: int) -> BeamspaceProblem:
        """Draw a batch. Ranks share its scenario, so as to take equally long, but not its drops."""
        config, mix = self.config, self.mix
        shared = seeded_generator(config.seed, "train", step)
        own = seeded_generator(config.seed, "train", step, rank)
        scenario, part = (self.nominal, mix) if self.file else mix.draw(self.given, shared)
        count = max(1, round(config.trainer.batch_size * part.batch_scale))
        scenario = scenario if self.file else self._moving(scenario)
        drops = self._from_file(count, own) if self.file else draw(scenario, count, own)
        pilots = config.pilots
        if part.pilot_power_db:
            pilots = _amplified(pilots, float(_between(part.pilot_power_db, shared, 1)))
        if part.pilot_count:
            low, high = part.pilot_count
            pilots = replace(pilots, count=int(_between((low, high + 1), shared, 1)))
        drops = with_phase_errors(estimate(drops, pilots, scenario.noise_w, own), scenario, own)
        if part.power_db and self._power_is_drawn:
            gain = 10 ** (_between(part.power_db, own, count) / 20).view(-1, 1, 1, 1, 1, 1)
            known = None if drops.estimate is None else drops.estimate * gain
            error = None if drops.error is None else drops.error * gain.view(-1, 1, 1) ** 2
            drops = drops._replace(h=drops.h * gain, estimate=known, error=error)
        return self._problem(drops, scenario)

    def split(self, split: str) -> DropSet:
        """Return the channel file's drops for "train", "validation", "test" or "all"."""
        assert self.file is not None
        config = self.config
        reader, numbers = self.file.split(split, config.seed)
        stream = "train" if split == "all" else split
        return DropSet(self.nominal, numbers, config.seed, stream, config.pilots, reader)

    def extremes(self) -> list[DropSet]:
        """Return drops that span what training sees: the regimes, and each part's lower ends."""
        lower = [replace(self.regimes["nominal"], scenario=s) for s in self._parts_at(0).values()]
        return [*self.regimes.values(), *lower]

    def _problem(self, drops: Drops, scenario: Scenario) -> BeamspaceProblem:
        config = self.config
        if config.model.tracks:
            band, scenario = scenario.subcarriers, replace(scenario, subcarriers=1)
            drops = drops.map(lambda x: x[:, band // 2 :: band] if x.ndim == drops.h.ndim else x)
            return to_slots(a_slot_late(drops, scenario), scenario, config.beams, config.objective)
        drops = with_clusters(drops, scenario)
        batch = to_beamspace_problem(drops, scenario, config.beams, config.signal, config.objective)
        if (rows := scenario.rows_per_drop) == 1 or self._hardening:
            return batch.under(config.bound)
        drop = torch.arange(len(drops.h), device=drops.h.device)
        return batch.take(drop * rows + drop % rows)

    def _moving(self, scenario: Scenario) -> Scenario:
        """Let a tracker's users walk, where no speed was set or drawn."""
        is_unset = self.config.model.tracks and scenario.speed_kmh is None
        return replace(scenario, speed_kmh=WALKING_KMH) if is_unset else scenario

    def _parts_at(self, end: int) -> dict[str, Scenario]:
        """Return each usable part's scenario at one end of its ranges: 0 is low, and −1 high."""
        mix, scenarios = self.mix, {}
        for (name, own), part in zip(mix.parts.items(), mix.every_part()[1:], strict=True):
            if part.fits(self.given):
                ends = {key: own[key][end] for key in ALL_KEYS if own.get(key)}
                db = own["power_db"][end] if own.get("power_db") and self._power_is_drawn else 0
                scenario = merged_scenario(own.get("scenario", {}) | ends, self.given)
                scenarios[name] = _amplified(scenario, db)
        return scenarios

    @cached_property
    def _training_drops(self) -> DropSet:
        return self.split("train")

    @cached_property
    def _in_memory(self) -> Drops | None:
        """Hold the file's training drops, if they are few enough."""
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
        """Validate on the nominal scenario, on each end of a range, each choice and each part."""
        config, mix, given = self.config, self.mix, self.given
        if self.file:
            drop_set = self.split("validation")
            most = max(config.trainer.validation_drops, drop_set.chunk)
            return {"nominal": replace(drop_set, numbers=drop_set.numbers[:most])}
        cases = {"nominal": (self.nominal, config.pilots)}
        for key in (key for key in ALL_KEYS if key not in given):
            for value in getattr(mix, key):
                cases[f"{key}={value}"] = merged_scenario({key: value}, given), config.pilots
        for db in mix.power_db if self._power_is_drawn else ():
            cases[f"power_db={db:g}"] = _amplified(self.nominal, db), config.pilots
        for db in mix.pilot_power_db:
            cases[f"pilot_power_db={db:g}"] = self.nominal, _amplified(config.pilots, db)
        cases |= {name: (s, config.pilots) for name, s in self._parts_at(-1).items()}

        regimes, seen = {}, set()
        for name, (scenario, pilots) in cases.items():
            if (case := (_with_defaults(scenario), pilots)) not in seen:
                seen.add(case)
                # About as many users in each regime, so that the large ones stay affordable.
                count = config.trainer.validation_drops * min(1, 8 / scenario.users)
                numbers = range(max(1, round(count)))
                moving = self._moving(scenario)
                regimes[name] = DropSet(moving, numbers, config.seed, "validation", pilots)
        return regimes


def _loader(items: Any, make_batch: Callable[[Any], Any]) -> DataLoader[Any]:
    """Make a batch of each item, in order. The generator keeps the loader off the global one."""
    return DataLoader(items, batch_size=None, collate_fn=make_batch, generator=torch.Generator())


def _with_defaults(s: Scenario) -> Scenario:
    """Spell out the keys that are unset, so that equal scenarios compare equal."""
    size = None if s.cluster == "by_pilot" else s.cluster_members
    return replace(s, rf_chains=s.chains, cluster=s.cluster or "nearest", cluster_size=size)


def _between(ends: tuple[float, ...], generator: torch.Generator, count: int) -> torch.Tensor:
    return ends[0] + (ends[1] - ends[0]) * uniform(generator, count)


def _amplified(settings: Powered, db: float) -> Powered:
    assert settings.power_w is not None
    return replace(settings, power_w=settings.power_w * 10 ** (db / 10))
