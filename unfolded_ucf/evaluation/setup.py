"""From an evaluation's config to its drops and methods, with every check done before any work."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cache, cached_property

import torch

from unfolded_ucf.base import limits
from unfolded_ucf.base.errors import InputError, warn
from unfolded_ucf.base.machine import find_device, threads_for
from unfolded_ucf.base.terminal import say
from unfolded_ucf.channels.clusters import with_clusters
from unfolded_ucf.channels.drop_set import DropSet
from unfolded_ucf.channels.drops import Drops
from unfolded_ucf.channels.scenario import DRAWING_KEYS, Scenario
from unfolded_ucf.evaluation.config import Evaluation
from unfolded_ucf.evaluation.methods import NETWORKS, SOLVERS, Method, make_method
from unfolded_ucf.files.channel_file import ChannelFile
from unfolded_ucf.files.formats import open_file
from unfolded_ucf.files.survey import Survey, survey
from unfolded_ucf.kernel.compiled import use_compiler, worth_compiling
from unfolded_ucf.problem.posing import Posed, select_beams_and_pose
from unfolded_ucf.unfolded.checkpoints import Checkpoint, load_checkpoint, locate
from unfolded_ucf.unfolded.network import Network
from unfolded_ucf.unfolded.ranges import outside

DEFAULT_DROPS = 200


class Inputs:
    """Files as read and surveyed, so that the points of a study do each once."""

    def __init__(self) -> None:
        self.open = cache(open_file)
        self._say = cache(say)
        self._surveys: dict[tuple[object, ...], Survey] = {}

    def survey(self, file: ChannelFile, drop_set: DropSet) -> Survey:
        """The survey of these drops, which is printed when it is first made."""
        key = (file.options, file.scenario, drop_set.numbers, drop_set.pilots, drop_set.seed)
        if key not in self._surveys:
            self._surveys[key] = survey(file, drop_set)
            self._say(self._surveys[key].text)
        return self._surveys[key]


class Setup:
    """The `drop_set` and the `methods` of one comparison."""

    def __init__(self, config: Evaluation, inputs: Inputs | None = None) -> None:
        self.config, self.device = config, find_device(config.device)
        self._inputs = inputs or Inputs()
        self.file = config.open_channels(self._inputs.open)
        self.drop_set = self._drop_set()
        self.scenario = self.drop_set.scenario
        self.chains = self.scenario.antennas if config.beams.digital else self.scenario.chains
        self.use_threads()
        solvers = {name: getattr(config, name) for name in SOLVERS}
        if config.checkpoint is not None:
            _ = self.checkpoint  # a wrong path is a mistake even where no method needs it
        self.methods: dict[str, Method] = {}
        for name in config.chosen_methods:
            method = make_method(name, self._network, solvers)
            if config.steps is not None:
                method = replace(method, depth=min(method.depth, config.steps))
            self.methods[name] = method

    @cached_property
    def checkpoint(self) -> Checkpoint:
        """The model under test."""
        return load_checkpoint(
            locate(self.config.checkpoint, self.config.signal), self.config.signal
        )

    def use_threads(self) -> None:
        """Have torch use the threads that suit this size."""
        torch.set_num_threads(threads_for(self.scenario.users, self.chains))

    def chunks(self) -> Iterator[Drops]:
        """The drops, with their clusters formed, on the device."""
        most = 16 * self.drop_set.chunk  # a larger batch_size would only risk the memory
        for drops in self.drop_set.chunks(min(self.config.batch_size or self.drop_set.chunk, most)):
            moved = drops.map(lambda part: part.to(self.device))
            yield with_clusters(moved, self.scenario)

    def select_beams_and_pose(self, drops: Drops) -> Posed:
        """The problem of one of `chunks`."""
        return select_beams_and_pose(drops, self.scenario, self.config.beams, self.config.signal)

    def announce(self) -> dict[str, object]:
        """Say what a file holds, and warn of a model off its range or on its training drops."""
        found = self._inputs.survey(self.file, self.drop_set) if self.file else None
        if "unfolded" not in self.methods:
            return {}
        seen = int(torch.isin(found.fingerprints, self.checkpoint.seen).sum()) if found else 0
        if seen:
            warn(
                f"the model was trained or validated on {seen} of these {len(self.drop_set)} "
                "drops, which flatters it: set channels.split=test to score held-out drops"
            )
        if beyond := outside(self.drop_set, self.checkpoint.trained_for):
            warn(f"outside the range that the model was trained for: {', '.join(beyond)}")
        return {"drops_seen_in_training": seen, "outside_trained_range": beyond}

    def scenario_record(self) -> dict[str, object]:
        """The scenario as used, without the keys that a file makes idle."""
        values = self.scenario.plain() | {"rf_chains": self.scenario.chains}
        return {k: v for k, v in values.items() if not (self.file and k in DRAWING_KEYS)}

    def _drop_set(self) -> DropSet:
        config, file = self.config, self.file
        scenario = file.scenario if file else Scenario.build(config.given)
        numbers = (
            file.split(config.channels.split) if file else range(config.drops or DEFAULT_DROPS)
        )
        if (config.drops or 0) > len(numbers):
            raise InputError(
                f"drops={config.drops}, but {config.channels.path} has {len(numbers)} to give: "
                "ask for fewer, or leave drops unset"
            )
        numbers = numbers[: config.drops]
        if len(numbers) * scenario.users > limits.USER_RATES:
            raise InputError(
                f"drops × users is over the limit of {limits.USER_RATES:,}: "
                "lower drops, and run again with another seed for more"
            )
        dtype = torch.complex128 if config.precision == "float64" else torch.complex64
        return DropSet(scenario, numbers, config.seed, "test", config.pilots, file, dtype)

    def _network(self, name: str) -> Network:
        assert name in NETWORKS
        network = self.checkpoint.network if name == "unfolded" else self.checkpoint.untrained()
        network.to(self.device, self.drop_set.dtype.to_real())
        wanted = self.config.compile
        if wanted is None:
            s = self.scenario
            wanted = worth_compiling(
                network, len(self.drop_set), s.cluster_members, s.users, self.chains
            )
        if wanted:
            use_compiler(network, say)
        return network
