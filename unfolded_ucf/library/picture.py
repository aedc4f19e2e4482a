"""`plot_drop`: the picture that `evaluate.py` draws, for a caller's own arrays."""

from typing import Any

import torch

from unfolded_ucf.base.errors import InputError
from unfolded_ucf.channels.drops import Positions
from unfolded_ucf.library.arrays import as_tensor
from unfolded_ucf.library.functions import precode
from unfolded_ucf.library.plan import Arrays, plan_for
from unfolded_ucf.methods.networks import UNFOLDED

_PLAN_KEYS = ("axes", "conjugate", "power_w", "noise_dbm", "snr_db", "rows", "columns")


@torch.no_grad()
def plot_drop(
    h: Any, serving: Any = None, *, positions: Any = None, baseline: str = "wmmse", **keys: Any
) -> Any:
    """Draw one drop's clusters, beams and rates as a matplotlib figure, which has `savefig`.

    h, serving, keys: as for `precode`, whose result stands beside that of the method `baseline`.
    positions: those of `draw_channels`, or your APs' [AP, 2] and users' [user, 2], in metres.
        Without them, the picture shows who hears whom in place of a map.
    """
    from unfolded_ucf.drawing.drop import draw_drop  # matplotlib is slow to import

    plan, channels = plan_for(h, {key: keys.get(key) for key in _PLAN_KEYS})
    drop, scenario = plan.drops(Arrays(channels)), plan.scenario
    if len(drop.h) != 1:
        raise InputError(f"h holds {len(drop.h)} drops, and the picture is of one: give h[:1]")
    if positions is not None:
        positions = _checked(positions, scenario.aps, scenario.users)
    rates: dict[str, Any] = {}
    ours = keys.pop("method", UNFOLDED.name), keys.pop("options", None)
    for method, options in ((baseline, None), ours):
        result = precode(h, serving, method=method, options=options, **keys)
        label = f"{method} with options" if options and method == baseline else method
        rates = {label: as_tensor(result.rates, "rates").flatten().cpu().numpy()} | rates
    used = as_tensor(result.serving, "serving").reshape(1, scenario.aps, scenario.users)
    beams = as_tensor(result.beams, "beams").reshape(scenario.aps, -1).cpu().numpy()
    return draw_drop(drop._replace(serving=used), scenario, beams, rates, positions)


def _checked(positions: Any, aps: int, users: int) -> Positions:
    wrong = InputError(
        f"positions must be two finite arrays, in metres: give ([{aps}, 2], [{users}, 2]), for "
        "the APs and the users of this one drop"
    )
    own = isinstance(positions, Positions)
    if not (own or (isinstance(positions, tuple | list) and len(positions) == 2)):
        raise wrong
    places = []
    for x, count in zip(positions[:2], (aps, users), strict=True):
        x = as_tensor(x, "positions")
        if x.shape not in ((count, 2), (1, count, 2)) or x.is_complex() or not x.isfinite().all():
            raise wrong
        places.append(x.reshape(1, count, 2).double())
    return Positions(places[0], places[1], positions.wrap_m if own else None)
