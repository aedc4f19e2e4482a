"""Time a tracker's step of one drop beside a plain `precode` call, turn and turn about."""

import time

import numpy as np

import unfolded_ucf

slots = unfolded_ucf.draw_channels(times=2000, speed_kmh=3).h.reshape(2000, 32, 8, 16).numpy()
tracker = unfolded_ucf.Tracker(slots[0], error_variance=4e-12)
seconds: dict[str, list[float]] = {"a step": [], "a plain call": []}
for h in slots[1:]:
    gains = np.einsum("lkn,lin->ki", h.conj(), tracker.w)
    start = time.perf_counter()
    tracker.step(h, gains)
    middle = time.perf_counter()
    unfolded_ucf.precode(h)
    seconds["a plain call"].append(time.perf_counter() - middle)
    seconds["a step"].append(middle - start)
for name, times in seconds.items():
    median, tail = 1e6 * np.percentile(times, [50, 99])
    print(f"{name}: median {median:.0f} µs, 99th percentile {tail:.0f} µs, by {tracker.engine}")
