"""Random generators that depend on their address alone, never on what ran before."""

import hashlib

import torch

SPLITS = ("train", "validation", "test")


def seeded_generator(seed: int, split: str, *address: int | str) -> torch.Generator:
    """Make the CPU generator for one (seed, split, address), such as a rank and a step.

    torch keeps 32 bits of a seed. Two of them name the split, so that no two splits can share a
    stream, whatever their seeds are.
    """
    digest = hashlib.sha256(repr((seed, *address)).encode()).digest()
    state = SPLITS.index(split) << 30 | int.from_bytes(digest[:4]) >> 2
    return torch.Generator("cpu").manual_seed(state)


def offshoot(generator: torch.Generator, *address: int | str) -> torch.Generator:
    """Return another generator of the same split, which leaves this one's stream as it is."""
    seed = generator.initial_seed()
    return seeded_generator(seed, SPLITS[(seed >> 30) % len(SPLITS)], *address)


def uniform(generator: torch.Generator, *shape: int) -> torch.Tensor:
    """Draw float32 numbers from U[0, 1)."""
    return torch.rand(shape, generator=generator, device=generator.device, dtype=torch.float32)


def normal(generator: torch.Generator, *shape: int) -> torch.Tensor:
    """Draw float32 numbers from N(0, 1)."""
    return torch.randn(shape, generator=generator, device=generator.device, dtype=torch.float32)


def complex_normal(generator: torch.Generator, *shape: int) -> torch.Tensor:
    """Draw complex64 numbers from CN(0, 1)."""
    return torch.view_as_complex(normal(generator, *shape, 2) * 0.5**0.5)
