"""From an evaluation's config to its drops and methods, with every check done before any work."""

from collections.abc import Callable, Iterator
from functools import cached_property

import torch

from unfolded_ucf.base import limits
from unfolded_ucf.base.errors import InputError, warn
from unfolded_ucf.base.terminal import say
from unfolded_ucf.channels.clusters import form_clusters
from unfolded_ucf.channels.drop_set import Source
from unfolded_ucf.channels.drops import Drops
from unfolded_ucf.channels.scenario import Scenario
from unfolded_ucf.evaluation.config import Evaluation
from unfolded_ucf.evaluation.methods import NETWORKS, SOLVERS, Method, make_method
from unfolded_ucf.files.channel_file import DRAWING_KEYS
from unfolded_ucf.files.survey import survey
from unfolded_ucf.kernel.compiled import use_compiler, worth_compiling
from unfolded_ucf.problem.job import find_device
from unfolded_ucf.problem.problem import Posed, select
from unfolded_ucf.unfolded.checkpoints import Checkpoint, load_checkpoint, locate
from unfolded_ucf.unfolded.network import Network
from unfolded_ucf.unfolded.ranges import outside

DEFAULT_DROPS = 200


class Setup:
    """The drops (`source`) and the `methods` of one comparison."""

    def __init__(self, config: Evaluation) -> None:
        self.config, self.device = config, find_device(config.device)
        self.source = self._source()
        self.scenario = self.source.scenario
        solvers = {name: getattr(config, name) for name in SOLVERS}
        if config.checkpoint is not None:
            _ = self.checkpoint  # a wrong path is a mistake even where no method needs it
        self.methods: dict[str, Method] = {}
        for name in config.method_names:
            method = make_method(name, self._network, solvers)
            if config.steps is not None:
                method.depth = min(method.depth, config.steps)
            self.methods[name] = method

    @cached_property
    def checkpoint(self) -> Checkpoint:
        """The model under test."""
        return load_checkpoint(
            locate(self.config.checkpoint, self.config.signal), self.config.signal
        )

    def chunks(self) -> Iterator[Drops]:
        """The drops, with their clusters formed, on the device."""
        most = 16 * self.source.chunk  # a larger batch_size would only risk the memory
        for drops in self.source.chunks(min(self.config.batch_size or self.source.chunk, most)):
            moved = drops.map(lambda part: part.to(self.device))
            yield moved._replace(serving=form_clusters(moved, self.scenario))

    def pose(self, drops: Drops) -> Posed:
        """Select beams for one of `chunks`."""
        assert drops.serving is not None
        return select(drops, drops.serving, self.scenario, self.config.beams, self.config.signal)

    def announce(self, tell: Callable[[str], None] = say) -> dict[str, object]:
        """Say what a file holds, and warn of a model off its range or on its training drops."""
        found = survey(self.source) if self.source.file else None
        if found:
            tell(found.text)
        if "unfolded" not in self.methods:
            return {}
        seen = int(torch.isin(found.fingerprints, self.checkpoint.seen).sum()) if found else 0
        if seen:
            warn(
                f"the model was trained or validated on {seen} of these {len(self.source)} drops, "
                "which flatters it: set channels.split=test to score held-out drops"
            )
        if beyond := outside(self.source, self.checkpoint.trained_for):
            warn(f"outside the range that the model was trained for: {', '.join(beyond)}")
        return {"drops_seen_in_training": seen, "outside_trained_range": beyond}

    def scenario_record(self) -> dict[str, object]:
        """The scenario as used, without the keys that a file makes idle."""
        values = self.scenario.plain() | {"rf_chains": self.scenario.chains}
        return {k: v for k, v in values.items() if not (self.source.file and k in DRAWING_KEYS)}

    def _source(self) -> Source:
        config = self.config
        file = config.open_channels()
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
        return Source(scenario, numbers, config.seed, "test", config.pilots, file, dtype)

    def _network(self, name: str) -> Network:
        assert name in NETWORKS
        network = self.checkpoint.network if name == "unfolded" else self.checkpoint.untrained()
        network.to(self.device, self.source.dtype.to_real())
        wanted = self.config.compile
        if wanted is None:
            s = self.scenario
            chains = s.antennas if self.config.beams.digital else s.chains
            wanted = worth_compiling(network, len(self.source), s.cluster_members, s.users, chains)
        if wanted:
            use_compiler(network, say)
        return network
