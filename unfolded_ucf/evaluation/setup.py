"""From an evaluation's config to its drops and methods, with every check done before any work."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cache
from pathlib import Path

import torch

from unfolded_ucf.base import limits
from unfolded_ucf.base.errors import FixedByFileError, InputError, UnsupportedError, warn
from unfolded_ucf.base.machine import find_device, threads_for
from unfolded_ucf.base.terminal import say
from unfolded_ucf.channels.clusters import Dropped, with_clusters
from unfolded_ucf.channels.drop_set import DropSet, count_dropped_links, rows_per_chunk
from unfolded_ucf.channels.drops import Drops
from unfolded_ucf.channels.scenario import SYNTHESIS_KEYS, Scenario
from unfolded_ucf.evaluation.config import Evaluation
from unfolded_ucf.files.channel_file import ChannelFile, Demand
from unfolded_ucf.files.formats import open_file
from unfolded_ucf.files.survey import Survey, survey
from unfolded_ucf.methods.book import HARDENING_METHODS
from unfolded_ucf.methods.method import Method, Task
from unfolded_ucf.methods.networks import NetworkMethod
from unfolded_ucf.methods.registry import METHODS
from unfolded_ucf.methods.trackers import SLOT_METHODS, TRACKER
from unfolded_ucf.problem.beamspace_problem import BeamspaceProblem, to_beamspace_problem
from unfolded_ucf.problem.hardening import HARDENING, INSTANTANEOUS, check_hardening
from unfolded_ucf.problem.link_layout import whole_drops
from unfolded_ucf.tracking.episodes import (
    USUAL_SLOTS,
    WALKING_KMH,
    a_slot_late,
    check_slots,
    obstacle_to_slots,
    to_slots,
)
from unfolded_ucf.unfolded.checkpoints import Checkpoint, load_checkpoint, locate

DEFAULT_DROPS = 200
HARDENING_DROPS, USUAL_FADINGS = 10, 100
"""The hardening bound takes this many drops, and times of each, unless they are set."""


class Inputs:
    """Files as read and surveyed, so that the points of a study do each once."""

    def __init__(self) -> None:
        self._open, self.say = cache(open_file), cache(say)
        self._files: dict[object, ChannelFile | None] = {}
        self._surveys: dict[object, tuple[Dropped, Survey | None]] = {}

    def file(self, config: Evaluation, needs_times: bool) -> ChannelFile | None:
        """Open the config's channel file, if it has one."""
        demand = Demand(config.channels.split != "all", config.drops or 1, times=needs_times)
        key = (config.channels, demand, *config.given.items())
        if key not in self._files:
            self._files[key] = config.open_channels(demand, self._open)
        return self._files[key]

    def survey(self, file: ChannelFile | None, drop_set: DropSet) -> tuple[Dropped, Survey | None]:
        """Count the links that hybrid APs drop. Survey a file, and print that the first time."""
        key = (file, drop_set.scenario, drop_set.numbers, drop_set.pilots, drop_set.seed)
        if key not in self._surveys:
            found = survey(file, drop_set) if file else None
            self._surveys[key] = found.dropped if found else count_dropped_links(drop_set), found
            if found:
                self.say(found.text)
        return self._surveys[key]


class Setup:
    """The `drop_set` and the `methods` of one comparison.

    `usual_drops` is how many to take, as far as there are, unless the config says.
    """

    def __init__(
        self, config: Evaluation, inputs: Inputs | None = None, usual_drops: int | None = None
    ) -> None:
        self._usual_drops = usual_drops
        self.config, self.device = config, find_device(config.device)
        self.inputs = inputs or Inputs()
        # A wrong path is a mistake even where no method needs it.
        self._own = (
            load_checkpoint(config.model_path, config.signal) if config.names_model else None
        )
        self._checkpoints = {config.model_path: self._own} if self._own else {}
        asks_for_slots = self._asks_for_slots()
        self.file = self.inputs.file(config, asks_for_slots or self.hardening)
        self.scenario, self.in_slots = self._scenario(asks_for_slots)
        self.drop_set = self._drop_set()
        usual = rows_per_chunk(self.scenario)
        self.rows = min(config.batch_size or usual, 16 * usual)  # more would only risk the memory
        """How many narrowband problems a method gets at once."""
        if self.in_slots and not config.batch_size:  # a tracker takes one slot of each at a time
            self.rows = 4 * usual
        self.use_threads()
        self.methods: dict[str, Method] = {}
        self.left_out: dict[str, list[str]] = {}
        """The methods that do not apply, by the case that they lack."""
        told = self.scenario if config.aware else replace(self.scenario, phase_error_deg=0)
        task = Task.of(told, config.signal, config.objective)
        task = task._replace(in_slots=self.in_slots, bound=self.told_bound)
        if self.hardening:
            check_hardening(told, config.signal, told.times)
        for method in map(self._method, self._method_names()):
            try:
                method.check(task)
                self.methods[method.name] = method
            except UnsupportedError as error:
                if config.methods:
                    raise
                self.left_out.setdefault(error.case, []).append(method.name)
        self._with_statistics = any(m.keeps_mean_power for m in self.methods.values())
        if self.in_slots or self.hardening or self._with_statistics:
            self.rows = whole_drops(self.rows, self.scenario.rows_per_drop)

    @property
    def hardening(self) -> bool:
        """Whether the rates are the hardening bound."""
        return self.config.bound == HARDENING

    @property
    def knows_errors(self) -> bool:
        """Whether the channels are estimates, with errors of a known variance."""
        from_file = self.file and self.file.interpretation.error_covariance
        return self.config.knows_errors or bool(from_file)

    @property
    def told_bound(self) -> str:
        """The bound that the methods are told of."""
        return self.config.bound if self.config.aware else INSTANTANEOUS

    def _method_names(self) -> tuple[str, ...]:
        if self.config.methods or not (self.in_slots or self.hardening):
            return self.config.chosen_methods
        return SLOT_METHODS if self.in_slots else HARDENING_METHODS

    def model_path(self, method: Method) -> Path:
        """Return the checkpoint that was asked for, if it is of the method's kind; or our own."""
        config, own = self.config, self._own
        if own and (own.network.spec.tracks == method.uses_feedback or not self.in_slots):
            return config.model_path
        usual = "estimated" if self.in_slots else None  # a slot has no time for more layers
        name = TRACKER.name if method.uses_feedback else usual
        return locate(name, config.signal, self.knows_errors, config.objective, self.told_bound)

    def checkpoint(self, method: Method) -> Checkpoint:
        """Return the model that a network or a tracker runs."""
        if (path := self.model_path(method)) not in self._checkpoints:
            self._checkpoints[path] = load_checkpoint(path, self.config.signal)
        return self._checkpoints[path]

    def data_share(self, method: Method) -> float:
        """Return the share of a block's symbols that pilots and feedback leave for data."""
        s, config = self.scenario, self.config
        count = config.pilots.count
        if self.file and not (count or config.pilots.power_w):  # else the pilots are ours
            count = self.file.interpretation.pilot_count
        spent: float = (count or s.users) * s.user_antennas  # whose pilots are sent in turn
        spent += method.uses_feedback * config.feedback.symbols_per_slot(s.users)
        return max(0.0, 1 - spent / s.coherence_symbols) if s.coherence_symbols else 1.0

    def use_threads(self) -> None:
        """Have torch use the threads that suit this size."""
        s = self.scenario
        torch.set_num_threads(threads_for(s.users * s.streams, s.chains))

    def chunks(self, size: int | None = None) -> Iterator[Drops]:
        """Yield the drops, with their clusters formed, on the device."""
        prepared = a_slot_late if self.in_slots else with_clusters
        for drops in self.drop_set.chunks(size or max(1, self.rows // self.scenario.rows_per_drop)):
            yield prepared(drops.map(lambda part: part.to(self.device)), self.scenario)

    def to_beamspace_problem(self, drops: Drops) -> BeamspaceProblem:
        """Select the beams for one of `chunks`, and put its channels on them."""
        c = self.config
        if self.in_slots:
            problem = to_slots(drops, self.scenario, c.beams, c.objective)
        else:
            problem = to_beamspace_problem(
                drops, self.scenario, c.beams, c.signal, c.objective, None, self._with_statistics
            ).under(c.bound)
        return problem if c.aware else problem.unaware()

    def scenario_record(self) -> dict[str, object]:
        """Return the scenario as used, without the keys that a file makes idle."""
        values = self.scenario.plain()
        values |= {"rf_chains": self.scenario.chains, "snr_db": self.config.given.get("snr_db")}
        return {k: v for k, v in values.items() if not (self.file and k in SYNTHESIS_KEYS)}

    def _asks_for_slots(self) -> bool:
        """Tell whether `slots`, a method or the checkpoint needs a drop's times run as slots."""
        config, own = self.config, self._own
        kinds = {METHODS[name].uses_feedback for name in config.methods or ()}
        if own and kinds == {not own.network.spec.tracks} and config.slots is None:
            fix = "name the method tracker" if own.network.spec.tracks else "name unfolded too"
            raise InputError(f"no method would run {config.checkpoint}: {fix}, or leave it out")
        tracks = True in kinds or bool(own and own.network.spec.tracks)
        must = tracks if config.slots is None else config.slots
        if self.hardening and must:
            raise InputError("bound=hardening is not for slots or a tracker: choose one of the two")
        return must

    def _scenario(self, asks_for_slots: bool) -> tuple[Scenario, bool]:
        """Return the scenario, and whether a drop's times are run as slots."""
        config, given = self.config, self.config.given
        if config.pilots.power_w:
            given = {"uplink_power_w": config.pilots.power_w} | given
        if self.hardening:
            given = {"times": USUAL_FADINGS} | given
        elif asks_for_slots or "speed_kmh" in given:
            given = {"times": USUAL_SLOTS, "speed_kmh": WALKING_KMH} | given
        scenario = self.file.scenario if self.file else Scenario.build(given)
        scenario = replace(
            scenario, uplink_power_w=given.get("uplink_power_w", scenario.uplink_power_w)
        )
        may = config.slots is None and not self.hardening and scenario.speed_kmh is not None
        if in_slots := asks_for_slots or (may and not obstacle_to_slots(scenario, config.signal)):
            check_slots(scenario, config.signal, config.beams)
        else:
            config.beams.check_lasting()
        return scenario, in_slots

    def _drop_set(self) -> DropSet:
        config, file, scenario = self.config, self.file, self.scenario
        drawn = None, range(limits.DROPS)
        reader, numbers = file.split(config.channels.split, config.seed) if file else drawn
        if (config.drops or 0) > len(numbers):
            cause = f"drops={config.drops}, but {config.channels.path} has {len(numbers)} to give"
            if scenario.times == 1:
                raise FixedByFileError(f"{cause}: ask for fewer, or leave drops unset", "drops")
            warn(f"{cause}, as its {scenario.times} times belong to one drop: all are scored")
        usual: int | None = HARDENING_DROPS if self.hardening else DEFAULT_DROPS
        usual = usual if file is None or file.pool is not None else None
        numbers = numbers[: config.drops or self._usual_drops or usual]
        if len(numbers) * scenario.rows_per_drop * scenario.users > limits.USER_RATES:
            raise InputError(
                f"drops × times × subcarriers × users is over the limit of {limits.USER_RATES:,}: "
                "lower drops, and run again with another seed for more"
            )
        dtype = torch.complex128 if config.precision == "float64" else torch.complex64
        return DropSet(scenario, numbers, config.seed, "test", config.pilots, reader, dtype)

    def _method(self, name: str) -> Method:
        config, real = self.config, self.drop_set.dtype.to_real()
        method = config.method(name, config.compile is not False and real == torch.float32)
        if isinstance(method, NetworkMethod):
            method = method.with_model(self.checkpoint(method))
            method = method.placed(self.device, real, bool(config.compile), say)
        steps = config.steps
        return method if steps is None else replace(method, depth=min(method.depth, steps))
