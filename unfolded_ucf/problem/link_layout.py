"""Links by slot: each user's APs in order, padded to the largest cluster."""

import torch
from torch import Tensor

from unfolded_ucf.base import limits
from unfolded_ucf.problem.downlink import Downlink


def largest_cluster(downlink: Downlink) -> int:
    """The size of the largest cluster."""
    _, _, users, user_antennas, chains = downlink.h.shape
    slots = max(1, int(downlink.serving.sum(1).max()))
    limits.check_links(slots, users * downlink.streams, users * user_antennas, chains)
    return slots


def cluster_members(serving: Tensor, slots: int) -> Tensor:
    """Each link's AP, [drop, slot, stream], and −1 for padding, from the mask [drop, AP, user]."""
    count, aps, users = serving.shape
    # Slot 0 collects the pairs that are no link.
    slot = serving.cumsum(1) * serving
    number = torch.arange(aps, device=serving.device)[:, None].expand_as(slot)
    return slot.new_full((count, slots + 1, users), -1).scatter(1, slot, number)[:, 1:].contiguous()


def members_in_turns(strength: Tensor, serving: Tensor, slots: int, turns: int) -> Tensor:
    """`cluster_members`, with each user's APs dealt out to `turns` runs of slots, strongest first.

    So an AP's turn depends neither on its number nor on the other clusters' sizes.
    """
    strength, ap = strength.where(serving, -1).sort(dim=1, descending=True, stable=True)
    ap = ap.where(strength >= 0, -1)[:, :slots]
    return torch.cat([ap[:, turn::turns] for turn in range(turns)], 1)


def pieces(downlink: Downlink) -> list[slice]:
    """Runs of rows that fit into memory, if each link has all users' channels and a matrix."""
    count, _, users, user_antennas, chains = downlink.h.shape
    links = max(1, int(downlink.serving.sum(1).max())) * users * downlink.streams
    size = limits.drops_per_chunk(links * chains * max(users * user_antennas, chains))
    return [slice(first, first + size) for first in range(0, count, size)]
