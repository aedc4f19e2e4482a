"""How a channel file is shared among training, validation and testing."""

from dataclasses import replace

from torch import Tensor

from unfolded_ucf.base.errors import warn
from unfolded_ucf.base.terminal import say
from unfolded_ucf.channels.randomness import SPLITS
from unfolded_ucf.files import diagnostics
from unfolded_ucf.files.survey import survey
from unfolded_ucf.training.data import ChannelData

SURVEYED_POOL_DROPS = 200


def announce_splits(data: ChannelData, aloud: bool) -> Tensor:
    """Say what the file holds and how it is split, and return the fingerprints of what is used."""
    file, everything = data.file, data.split("all")
    assert file is not None
    train, validation, test = map(data.split, SPLITS)
    if file.pool:
        found = survey(file, replace(everything, numbers=range(SURVEYED_POOL_DROPS)))
        members = [file.pool.members(split) for split in SPLITS]
        shares = [f"{chosen.sum():,} users" for chosen in members]
        used = file.pool.fingerprints[:, members[0] | members[1]]
    else:
        found = survey(file, everything)
        shares = [f"drops {s.numbers[0]}-{s.numbers[-1]}" for s in (train, validation, test)]
        used = found.fingerprints[: test.numbers[0]].flatten()
        only_times = file.interpretation.channels.named_axes.length("drop") == 1
        samples = (part.first(min(16, part.chunk)).h for part in (train, test))
        if only_times or diagnostics.share_geometry(*samples):
            warn(
                f"the drops of {file.name} share one geometry, so the held-out ones have the "
                "training users, and flatter the model: to hold out users, set "
                "channels.sample_users"
            )
    if aloud:
        say(found.text)
        held_out = f"{shares[1]} validate, and {shares[2]} are kept for testing"
        say(f"Of these, {shares[0]} train, {held_out}. A file replaces the mix.")
    return used[used != 0]
