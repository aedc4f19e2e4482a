"""A tracker's slots in the kernel, from the antennas' estimates to their precoders."""

from ctypes import addressof, c_char
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from unfolded_ucf.kernel.binding import Options, Setup, Slot, run_in_threads
from unfolded_ucf.kernel.weights import Model


class KernelTrack(NamedTuple):
    """The arguments of `ucf_track` that last longer than a slot, as contiguous CPU tensors."""

    model: Model
    setup: Setup
    options: Options
    delay_slots: int
    state: Tensor
    """[drop, `ucf_state_size`], which each slot changes in place."""
    error: Tensor | None = None
    weights: Tensor | None = None
    beams: Tensor | None = None
    serving: Tensor | None = None

    @staticmethod
    def empty(
        model: Model, settings: tuple[Setup, Options], delay_slots: int, drops: int
    ) -> "KernelTrack":
        size = model.kernel.library.ucf_state_size(addressof(settings[0]))
        state = torch.zeros(drops, size, dtype=torch.float32, device="cpu")
        return KernelTrack(model, *settings, delay_slots, state)

    def given(
        self, error: Tensor | None, weights: Tensor | None, beams: Tensor, serving: Tensor
    ) -> "KernelTrack":
        """Take these from the next slot on."""
        error, weights = (x if x is None else x.double().contiguous() for x in (error, weights))
        beams, serving = beams.contiguous(), serving.contiguous()
        return self._replace(error=error, weights=weights, beams=beams, serving=serving)

    def advance(self, estimate: Tensor, gains: Tensor | None) -> np.ndarray:
        """Run a slot, or begin if there are no gains. Both are contiguous, of the setup's type."""
        setup = self.setup
        w: Any = np.empty(estimate.numel(), np.complex128 if setup.is_double else np.complex64)
        arrays = estimate, self.error, gains, self.weights, self.beams, self.serving, self.state
        pointers = [x if x is None else x.data_ptr() for x in arrays]
        slot = Slot(*pointers, addressof(c_char.from_buffer(w)), self.delay_slots)
        run = self.model.kernel.library.ucf_track
        arguments = self.model.handle, addressof(setup), addressof(self.options), addressof(slot)
        work = 4 * setup.rows * setup.columns * len(w) / (count := self.state.shape[0])
        run_in_threads(lambda first, last: run(*arguments, first, last), count, work, (arrays, w))
        return w
