"""Sizes past which we refuse, and the budgets by which work is split. See docs/guarantees.md."""

from unfolded_ucf.base.errors import InputError

APS = 10_000
USERS = 1_000
ANTENNAS = 1_024
USER_ANTENNAS = 64
SUBCARRIERS = 16_384
TIMES = 100_000
DROPS = 10_000_000
USER_RATES = 100_000_000
"""This limits drops × subcarriers × users in one evaluation, which keeps all their rates."""
POOL = 100_000_000
"""This limits the users of a pool times the drops of its file."""
LAYERS = 100
ORDER = 100
ITERATIONS = 100_000
SEED = 2**63 - 1
SNR_DB = 160
"""This limits the SNR of one channel entry. Past it, products of powers overflow float32."""

DROP_ENTRIES = 2**27
"""This limits the complex numbers in one drop's largest array, as a drop is never split."""

CONE_ENTRIES = 250_000
"""This limits links × users × chains of one drop for `socp`, which then takes many minutes."""

LOADED_BYTES = 4 * 2**30
"""This limits the unpacked size of a file that has to be read whole."""

CELLS = 2_000_000
"""This limits the files that match a pattern, and the cells, structs and arrays of an HDF5 file."""

CHUNK_ENTRIES = 2**21
"""A chunk of drops aims to hold this many complex numbers."""


def check_drop(entries: int, what: str, fix: str) -> None:
    """Refuse a drop that needs an array of more than `DROP_ENTRIES` numbers."""
    if entries > DROP_ENTRIES:
        raise InputError(f"{what} = {entries:,} a drop, over the limit of {DROP_ENTRIES:,}: {fix}")


def check_links(cluster: int, streams: int, receivers: int, chains: int) -> None:
    """Refuse a drop whose links, each with its channels to all users' antennas, would not fit."""
    what = "cluster size × all streams × all users' antennas × max(chains, cluster size)"
    entries = cluster * streams * receivers * max(chains, cluster)
    check_drop(entries, what, "use fewer users or smaller clusters")


def check_matrices(links: int, chains: int) -> None:
    """Refuse a drop whose links, each with a matrix over the chains, would not fit."""
    check_drop(links * chains**2, "links × chains²", "use fewer beams")


def check_cells(count: int, path: object) -> None:
    """Refuse a container whose elements would take too long to open."""
    if count > CELLS:
        raise InputError(f"{path} has over {CELLS:,} parts, our limit: save one numeric array")


def drops_per_chunk(entries: int, most: int = 256) -> int:
    """Return how many drops of `entries` numbers each to work on at once."""
    return max(1, min(most, CHUNK_ENTRIES // entries))
