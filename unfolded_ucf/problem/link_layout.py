"""Links laid out by cluster: each user's APs are its members, padded to the largest cluster."""

import torch
from torch import Tensor

from unfolded_ucf.base import limits
from unfolded_ucf.problem.downlink import Downlink


def largest_cluster(downlink: Downlink) -> int:
    """Count the APs of the largest cluster, and refuse one whose links would not fit in memory."""
    _, _, users, user_antennas, chains = downlink.h.shape
    members = max(1, int(downlink.serving.sum(1).max()))
    limits.check_links(members, users * downlink.streams, users * user_antennas, chains)
    return members


def cluster_members(serving: Tensor, members: int) -> Tensor:
    """List each link's AP [drop, member, stream], −1 for padding, from a mask [drop, AP, user]."""
    count, aps, users = serving.shape
    place = serving.cumsum(1) * serving  # place 0 collects the pairs that are no link
    number = torch.arange(aps, device=serving.device)[:, None].expand_as(place)
    padded = place.new_full((count, members + 1, users), -1)
    return padded.scatter(1, place, number)[:, 1:].contiguous()


def members_in_turns(strength: Tensor, serving: Tensor, members: int, turns: int) -> Tensor:
    """List each link's AP, with a user's APs dealt out to `turns` groups, strongest first.

    So an AP's turn depends neither on its number nor on the other clusters' sizes.
    """
    strength, ap = strength.where(serving, -1).sort(dim=1, descending=True, stable=True)
    ap = ap.where(strength >= 0, -1)[:, :members]
    return torch.cat([ap[:, turn::turns] for turn in range(turns)], 1)


def whole_drops(rows: int, rows_per_drop: int) -> int:
    """Round a number of rows down to whole drops, but to at least one."""
    return rows_per_drop * max(1, rows // rows_per_drop)


def row_chunks(downlink: Downlink) -> list[slice]:
    """Split the rows so that they fit in memory, with all channels and a matrix for each link."""
    count, _, users, user_antennas, chains = downlink.h.shape
    links = max(1, int(downlink.serving.sum(1).max())) * users * downlink.streams
    size = limits.drops_per_chunk(links * chains * max(users * user_antennas, chains))
    size = whole_drops(size, downlink.fadings)
    return [slice(first, first + size) for first in range(0, count, size)]
