"""A network for other programs: a weights file for the kernel, or an AOTInductor package."""

import copy
import tempfile
import warnings
from collections.abc import Callable
from pathlib import Path

import torch
from torch import Tensor, nn

from unfolded_ucf.base.errors import InputError
from unfolded_ucf.base.storage import VERSIONS, replacing
from unfolded_ucf.channels.scenario import Scenario
from unfolded_ucf.classical.iterative import Solution
from unfolded_ucf.kernel.agreement import verdict
from unfolded_ucf.kernel.build import compiler
from unfolded_ucf.kernel.compiled import known_options
from unfolded_ucf.kernel.trial import Case
from unfolded_ucf.kernel.weights import has_native_form, weights_file
from unfolded_ucf.problem.downlink import Downlink
from unfolded_ucf.problem.hardening import HARDENING
from unfolded_ucf.problem.objectives import Registered
from unfolded_ucf.unfolded.link_network import LinkNetwork
from unfolded_ucf.unfolded.network import Network, Runner


def export_weights(network: Network, path: Path) -> Path:
    """Write the file that the kernel's C interface reads."""
    if not has_native_form(network):
        raise InputError(
            "the kernel does not support model=paper, or a layer or objective of your own: "
            "export another model, or your layer as a .pt2 file"
        )
    hardening = network.bound == HARDENING
    case = Case(network.objective.name, has_errors=network.spec.robust, hardening=hardening)
    if disagreement := verdict(copy.deepcopy(network).cpu().requires_grad_(False), case)[1]:
        raise InputError(f"{disagreement}: change both, or export it as a .pt2 file")
    with replacing(path) as file:
        file.write(weights_file(network))
    return path


class _OneDrop(nn.Module):
    """h [AP, user, chain, 2], serving [AP, user] and weights [user] give `out`, shaped as h."""

    def __init__(self, network: LinkNetwork, members: int) -> None:
        super().__init__()
        self.network = copy.deepcopy(network).float().requires_grad_(False).run_by(Runner())
        self.members = members

    def forward(self, h: Tensor, serving: Tensor, weights: Tensor, out: Tensor) -> tuple[()]:
        fits = serving.cumsum(0) <= self.members
        z = self.network.solve_real(h[None], (serving & fits)[None], weights[None], self.members)
        out.copy_(torch.where(fits.all(), z[0], torch.nan))
        return ()


def export_package(network: Network, scenario: Scenario, path: Path) -> Path:
    """Compile for the scenario's APs, users, chains and cluster size, and this processor."""
    if not isinstance(network, LinkNetwork) or isinstance(network.objective, Registered):
        raise InputError("model=paper, a tracker or your own objective gives no .pt2: use another")
    if network.bound == HARDENING:
        raise InputError(
            "a package takes one fading, and this model is for many: export a .ucf file"
        )
    if network.has_exits:
        raise InputError(
            "a package has a fixed depth, and this model has exits: export default or deep"
        )
    if not compiler() or "ziglang" in compiler():  # which torch cannot use
        raise InputError("exporting needs a C++ compiler: install g++, or set CXX")
    if path.suffix != ".pt2":
        raise InputError(f"{path} must end in .ucf for the kernel's weights, or in .pt2 for torch")
    from torch._inductor import aoti_compile_and_package

    device, shape = next(network.parameters()).device, (scenario.aps, scenario.users)
    example = (
        torch.zeros(*shape, scenario.chains, 2, device=device),
        torch.zeros(shape, dtype=torch.bool, device=device),
        torch.ones(scenario.users, device=device),
        torch.zeros(*shape, scenario.chains, 2, device=device),
    )
    options = known_options() | {
        "aot_inductor.metadata": {"unfolded_ucf.format_version": str(VERSIONS["package"])},
        "cpp.threads": 1,
    }
    with torch.no_grad(), warnings.catch_warnings(), replacing(path) as file:
        warnings.simplefilter("ignore", FutureWarning)  # torch's notes to itself
        program = torch.export.export(_OneDrop(network, scenario.cluster_members), example)
        aoti_compile_and_package(program, package_path=file, inductor_configs=options)
    return path


def exported_precoder(network: Network, scenario: Scenario) -> Callable[[Downlink], Solution]:
    """Export a package, and return it as a precoder for problems of one drop."""
    from torch._inductor import aoti_load_package

    with tempfile.TemporaryDirectory() as folder:
        run = aoti_load_package(export_package(network, scenario, Path(folder) / "network.pt2"))

    def precoder(downlink: Downlink) -> Solution:
        h, z = torch.view_as_real(downlink.flat_h[0]), torch.empty_like(downlink.flat_h)
        run(h, downlink.serving[0], downlink.weights[0], torch.view_as_real(z[0]))
        return Solution(z)

    return precoder
