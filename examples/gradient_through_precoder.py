"""Optimise something upstream of the precoder: here, a phase shifter on each antenna."""

import torch

import unfolded_ucf

h, serving = unfolded_ucf.draw_channels(drops=4, seed=2, rf_chains=2)
phase = torch.zeros(4, 32, 1, 16, requires_grad=True)
optimizer = torch.optim.Adam([phase], lr=0.05)

for step in range(31):
    result = unfolded_ucf.precode(h * torch.exp(1j * phase), serving, rf_chains=2)
    sum_rate = result.rates.sum(-1).mean()
    if step % 10 == 0:
        print(f"step {step}: {sum_rate.item():.1f} bit/s/Hz")
    optimizer.zero_grad()
    (-sum_rate).backward()
    optimizer.step()
