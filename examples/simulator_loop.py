"""Proportional-fair scheduling: a simulator calls the precoder slot by slot, with new weights."""

import numpy as np

import unfolded_ucf

rng = np.random.default_rng(0)
channels = unfolded_ucf.draw_channels(seed=1, users=12, aps=8, power_w=0.1)
h, serving = channels.h[0].numpy(), channels.serving[0].numpy()

for fair in (False, True):
    average = np.ones(12)
    for _ in range(50):
        phases = np.exp(2j * np.pi * rng.random((8, 12, 1)))  # your fading model goes here
        weights = 1 / average if fair else None
        result = unfolded_ucf.precode(h * phases, serving, power_w=0.1, weights=weights)
        average += 0.1 * (result.rates - average)
    print(f"{fair=}: sum {average.sum():.1f}, worst user {average.min():.2f} bit/s/Hz")
