"""A whole network as one AOTInductor package: the fast way to run one drop, in Python or C++."""

import copy
import hashlib
import platform
from collections.abc import Callable
from pathlib import Path

import torch
from torch import Tensor, nn

from unfolded_ucf.channels.scenario import Scenario
from unfolded_ucf.errors import InputError
from unfolded_ucf.precoding.compiled import OPTIONS, cache_folder, has_compiler
from unfolded_ucf.precoding.network import LinkNetwork, Network, Runner
from unfolded_ucf.precoding.problem import Problem
from unfolded_ucf.storage import VERSIONS, replacing


class _OneDrop(nn.Module):
    """h [AP, user, chain, 2], serving [AP, user] and weights [user] → z, shaped as h."""

    def __init__(self, network: LinkNetwork, slots: int) -> None:
        super().__init__()
        self.network, self.slots = copy.deepcopy(network).float().requires_grad_(False), slots
        self.network.run = Runner()

    def forward(self, h: Tensor, serving: Tensor, weights: Tensor) -> Tensor:
        # A cluster that is too large is cut to its first APs rather than read out of bounds;
        # NaN makes sure that nobody takes the result for the right one.
        fits = serving.cumsum(0) <= self.slots
        z = self.network.precode(h[None], (serving & fits)[None], weights[None], self.slots)[0]
        return torch.where(fits.all(), z, torch.nan)


def export_network(network: Network, scenario: Scenario, path: Path) -> Path:
    """Compile for the scenario's APs, users, chains and cluster size, and this processor."""
    if not isinstance(network, LinkNetwork):
        raise InputError("model=paper is complex arithmetic, which cannot be exported: use another")
    if not has_compiler():
        raise InputError("exporting needs a C++ compiler: install g++, or set CXX")
    if path.suffix != ".pt2":
        raise InputError(f"{path} must end in .pt2, or torch will not load it")
    device, shape = next(network.parameters()).device, (scenario.aps, scenario.users)
    example = (
        torch.zeros(*shape, scenario.chains, 2, device=device),
        torch.zeros(shape, dtype=torch.bool, device=device),
        torch.ones(scenario.users, device=device),
    )
    cache_folder()
    metadata = {"unfolded_ucf.format_version": str(VERSIONS["package"])}
    with torch.no_grad(), replacing(path) as file:
        program = torch.export.export(_OneDrop(network, scenario.cluster_members), example)
        options = OPTIONS | {"aot_inductor.metadata": metadata}
        torch._inductor.aoti_compile_and_package(
            program, package_path=file, inductor_configs=options
        )
    return path


def exported_precoder(network: Network, scenario: Scenario) -> Callable[[Problem], Tensor]:
    """A precoder for problems of one drop, from a package that is built once and then cached."""
    sizes = (scenario.aps, scenario.users, scenario.chains, scenario.cluster_members)
    digest = hashlib.sha256(
        repr((network.spec, sizes, torch.__version__, platform.node())).encode()
    )
    for parameter in network.parameters():
        digest.update(parameter.numpy(force=True).tobytes())
    for source in sorted(Path(__file__).parent.glob("*.py")):
        digest.update(source.read_bytes())
    path = cache_folder() / "packages" / f"{digest.hexdigest()[:24]}.pt2"
    if not path.exists():
        export_network(network, scenario, path)
    run = torch._inductor.aoti_load_package(str(path), run_single_threaded=True).loader.run

    def precoder(problem: Problem) -> Tensor:
        (z,) = run([torch.view_as_real(problem.h[0]), problem.serving[0], problem.weights[0]])
        return torch.view_as_complex(z)[None]

    return precoder
