"""Deep-unfolded precoding for user-centric cell-free mmWave MIMO. See docs/api.md.

These names are the public interface, and stay working in later releases. Submodules may change.
"""

from unfolded_ucf.base.errors import InputError, InputWarning
from unfolded_ucf.library.functions import (
    Precoding,
    compute_rates,
    draw_channels,
    export_model,
    load_model,
    load_results,
    precode,
    select_beams,
)
from unfolded_ucf.library.picture import plot_drop
from unfolded_ucf.library.plugins import register
from unfolded_ucf.library.tracker import Tracker
from unfolded_ucf.problem.problem import Problem
from unfolded_ucf.unfolded.layer import Layer

__all__ = [
    "InputError",
    "InputWarning",
    "Layer",
    "Precoding",
    "Problem",
    "Tracker",
    "compute_rates",
    "draw_channels",
    "export_model",
    "load_model",
    "load_results",
    "plot_drop",
    "precode",
    "register",
    "select_beams",
]
