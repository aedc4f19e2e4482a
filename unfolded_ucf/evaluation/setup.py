"""From an evaluation's config to its drops and methods, with every check done before any work."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cache, cached_property

import torch

from unfolded_ucf.base import limits
from unfolded_ucf.base.errors import FixedByFileError, InputError, UnsupportedError, warn
from unfolded_ucf.base.machine import find_device, threads_for
from unfolded_ucf.base.terminal import say
from unfolded_ucf.beams.beamspace import Codebook, warn_of_grid
from unfolded_ucf.channels.clusters import Dropped, with_clusters
from unfolded_ucf.channels.drop_set import DropSet, count_dropped_links, rows_per_chunk
from unfolded_ucf.channels.drops import Drops
from unfolded_ucf.channels.scenario import SYNTHESIS_KEYS, Scenario
from unfolded_ucf.channels.validity import warn_of_channel_model
from unfolded_ucf.evaluation.config import Evaluation
from unfolded_ucf.files.channel_file import ChannelFile, Demand
from unfolded_ucf.files.formats import open_file
from unfolded_ucf.files.survey import Survey, survey
from unfolded_ucf.methods.method import Method, Task
from unfolded_ucf.methods.networks import NetworkMethod
from unfolded_ucf.problem.beamspace_problem import BeamspaceProblem, to_beamspace_problem
from unfolded_ucf.unfolded.checkpoints import Checkpoint, load_checkpoint
from unfolded_ucf.unfolded.ranges import MEASURED_DROPS, characterise, warn_if_outside

DEFAULT_DROPS = 200


class Inputs:
    """Files as read and surveyed, so that the points of a study do each once."""

    def __init__(self) -> None:
        self._open, self.say = cache(open_file), cache(say)
        self._files: dict[object, ChannelFile | None] = {}
        self._surveys: dict[object, tuple[Dropped, Survey | None]] = {}

    def file(self, config: Evaluation) -> ChannelFile | None:
        """Open the config's channel file, if it has one."""
        demand = Demand(split=config.channels.split != "all", drops=config.drops or 1)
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
        self._inputs = inputs or Inputs()
        self.file = self._inputs.file(config)
        self.drop_set = self._drop_set()
        self.scenario = self.drop_set.scenario
        usual = rows_per_chunk(self.scenario)
        self.rows = min(config.batch_size or usual, 16 * usual)  # more would only risk the memory
        """How many narrowband problems a method gets at once."""
        self.use_threads()
        if config.checkpoint is not None:
            _ = self.checkpoint  # a wrong path is a mistake even where no method needs it
        self.methods: dict[str, Method] = {}
        self._left_out: dict[str, list[str]] = {}
        told = self.scenario if config.aware else replace(self.scenario, phase_error_deg=0)
        for method in map(self._method, config.chosen_methods):
            try:
                method.check(Task.of(told, config.signal, config.objective))
                self.methods[method.name] = method
            except UnsupportedError as error:
                if config.methods:
                    raise
                self._left_out.setdefault(error.case, []).append(method.name)

    @cached_property
    def checkpoint(self) -> Checkpoint:
        """The model under test."""
        return load_checkpoint(self.config.model_path, self.config.signal)

    def use_threads(self) -> None:
        """Have torch use the threads that suit this size."""
        s = self.scenario
        torch.set_num_threads(threads_for(s.users * s.streams, s.chains))

    def chunks(self) -> Iterator[Drops]:
        """Yield the drops, with their clusters formed, on the device."""
        for drops in self.drop_set.chunks(max(1, self.rows // self.scenario.rows_per_drop)):
            moved = drops.map(lambda part: part.to(self.device))
            yield with_clusters(moved, self.scenario)

    def to_beamspace_problem(self, drops: Drops) -> BeamspaceProblem:
        """Select the beams for one of `chunks`, and put its channels on them."""
        c = self.config
        problem = to_beamspace_problem(drops, self.scenario, c.beams, c.signal, c.objective)
        return problem if c.aware else problem.unaware()

    def announce(self) -> dict[str, object]:
        """Say what a file holds and what is amiss, and return that for the record."""
        dropped, found = self._inputs.survey(self.file, self.drop_set)
        for case, names in self._left_out.items():
            say(f"Left out, as they do not support {case}: {', '.join(names)}")
        s = self.scenario
        if "socp" in self.methods and (s.rows_per_drop > 1 or self.config.has_estimates):
            warn(
                "socp is the optimum of each row's problem as the APs know it: over a band or "
                "times, or on the true channels, another method may pass it"
            )
        first = with_clusters(self.drop_set.first(min(MEASURED_DROPS, self.drop_set.chunk)), s)
        if s.user_antennas > 1 and "streams" not in self.config.given:
            self._inputs.say(s.one_stream_note)
        if self.file is None:
            warn_of_channel_model(s, self.config.given)
        if s.chains < s.antennas and first.serving is not None:
            warn_of_grid(Codebook(*s.grid, self.config.beams.grid), first.known, first.serving)
        record: dict[str, object] = {"channels_read": found.text} if found else {}
        record |= {"links_dropped": dropped.links, "users_dropped": dropped.users}
        for method in self.methods.values():
            method.warn_of_estimates(self.config.knows_errors)
        if not any(isinstance(m, NetworkMethod) and m.is_trained for m in self.methods.values()):
            return record
        seen = found.count_seen(self.checkpoint.seen) if found else 0
        if seen:
            warn(
                f"the model was trained or validated on {seen} of these {len(self.drop_set)} "
                "drops, or on users of theirs, which flatters it: set channels.split=test to score "
                "held-out ones"
            )
        ranges = self.checkpoint.network.trained_for
        beyond = warn_if_outside(characterise(first, s, self.config.pilots), ranges)
        return record | {
            "model": self.config.model_path.name,
            "drops_seen_in_training": seen,
            "outside_trained_range": beyond,
        }

    def scenario_record(self) -> dict[str, object]:
        """Return the scenario as used, without the keys that a file makes idle."""
        values = self.scenario.plain()
        values |= {"rf_chains": self.scenario.chains, "snr_db": self.config.given.get("snr_db")}
        return {k: v for k, v in values.items() if not (self.file and k in SYNTHESIS_KEYS)}

    def _drop_set(self) -> DropSet:
        config, file = self.config, self.file
        scenario = file.scenario if file else Scenario.build(config.given)
        drawn = None, range(limits.DROPS)
        reader, numbers = file.split(config.channels.split, config.seed) if file else drawn
        if (config.drops or 0) > len(numbers):
            cause = f"drops={config.drops}, but {config.channels.path} has {len(numbers)} to give"
            if scenario.times == 1:
                raise FixedByFileError(f"{cause}: ask for fewer, or leave drops unset", "drops")
            warn(f"{cause}, as its {scenario.times} times belong to one drop: all are scored")
        usual = DEFAULT_DROPS if file is None or file.pool is not None else None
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
            method = method.with_model(self.checkpoint)
            method = method.placed(self.device, real, bool(config.compile), say)
        steps = config.steps
        return method if steps is None else replace(method, depth=min(method.depth, steps))
