"""A whole network as one AOTInductor package: the fast way to run one drop, in Python or C++."""

import copy
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from unittest.mock import patch

import torch
from torch import Tensor, nn

from unfolded_ucf.base.errors import InputError
from unfolded_ucf.base.storage import VERSIONS
from unfolded_ucf.channels.scenario import Scenario
from unfolded_ucf.kernel import packages
from unfolded_ucf.problem.downlink import Downlink
from unfolded_ucf.unfolded.network import LinkNetwork, Network, Runner

STACK_BYTES = 400_000


class _OneDrop(nn.Module):
    """h [AP, user, chain, 2], serving [AP, user] and weights [user] give z, shaped as h.

    z is written into the caller's tensor. A returned one would be overwritten by the next call,
    since torch copies results off the stack into a buffer that it keeps.
    """

    def __init__(self, network: LinkNetwork, slots: int) -> None:
        super().__init__()
        self.network, self.slots = copy.deepcopy(network).float().requires_grad_(False), slots
        self.network.run = Runner()

    def forward(self, h: Tensor, serving: Tensor, weights: Tensor, out: Tensor) -> tuple[()]:
        # `find_slots` without its cumulative sum: one call out of the generated code would move
        # every buffer from the stack to the heap, which doubles the time of a drop.
        aps = len(serving)
        number = torch.arange(aps, dtype=h.dtype, device=h.device)
        candidates = torch.where(serving, number[:, None], aps)
        found = [candidates.amin(0)]
        for _ in range(self.slots):
            found.append(torch.where(candidates > found[-1], candidates, aps).amin(0))
        ap = torch.stack(found[:-1])
        ap = torch.where(ap < aps, ap, -1).long()
        z = self.network.precode(h[None], ap[None], weights[None])[0]
        out.copy_(torch.where(found[-1].amin() < aps, torch.nan, z))  # a cluster is too large
        return ()


def export_network(network: Network, scenario: Scenario, path: Path) -> Path:
    """Compile for the scenario's APs, users, chains and cluster size, and this processor."""
    if not isinstance(network, LinkNetwork):
        raise InputError("model=paper is complex arithmetic, which cannot be exported: use another")
    if not packages.has_compiler():
        raise InputError("exporting needs a C++ compiler: install g++, or set CXX")
    if path.suffix != ".pt2":
        raise InputError(f"{path} must end in .pt2, or torch will not load it")
    device, shape = next(network.parameters()).device, (scenario.aps, scenario.users)
    example = (
        torch.zeros(*shape, scenario.chains, 2, device=device),
        torch.zeros(shape, dtype=torch.bool, device=device),
        torch.ones(scenario.users, device=device),
        torch.zeros(*shape, scenario.chains, 2, device=device),
    )
    options = {
        "aot_inductor.metadata": {"unfolded_ucf.format_version": str(VERSIONS["package"])},
        "aot_inductor.allow_stack_allocation": True,
        "unroll_reductions_threshold": 17,  # with fixed sizes, short sums become straight code
        "cpp.threads": 1,
    }
    with _buffers_on_stack():
        packages.build(_OneDrop(network, scenario.cluster_members), example, path, options)
    return path


@contextmanager
def _buffers_on_stack() -> Iterator[None]:
    """Make `allow_stack_allocation` take effect; without these internals, a package is only slower.

    torch reads that option at a process's first compile alone, and allows 100 kB, which five layers
    of the default size exceed.
    """
    with ExitStack() as patches:
        with suppress(ImportError, AttributeError, KeyError):
            from torch._inductor.codegen import common
            from torch._inductor.codegen import cpp_wrapper_cpu_array_ref as stack

            common.init_backend_registration()
            cpu, wrapper = common.device_codegens["cpu"], stack.CppWrapperCpuArrayRef
            patches.enter_context(patch.object(cpu, "cpp_wrapper_codegen", wrapper))
            patches.enter_context(patch.object(stack, "MAX_STACK_ALLOCATION_SIZE", STACK_BYTES))
        yield


def exported_precoder(network: Network, scenario: Scenario) -> Callable[[Downlink], Tensor]:
    """A precoder for problems of one drop, from a package that is built once and then cached."""
    sizes = (scenario.aps, scenario.users, scenario.chains, scenario.cluster_members)
    values = [parameter.tolist() for parameter in network.parameters()]
    path = packages.cache_path((network.spec, network.signal, sizes, values), network)
    if not path.exists():
        export_network(network, scenario, path)
    run = packages.load(path)

    def precoder(downlink: Downlink) -> Tensor:
        problem = downlink.as_users()
        h, z = torch.view_as_real(problem.h[0]), torch.empty_like(problem.h)
        run([h, problem.serving[0], problem.weights[0], torch.view_as_real(z[0])])
        return z

    return precoder
