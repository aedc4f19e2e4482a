# From the shipped twenty layers for the sum-rate.
defaults:
  - override /mix: wide

signal: noncoherent
objective: proportional_fair
init: deep-sum_rate
trainer:
  max_steps: 600
  batch_size: 16
  validate_every: 200
  validation_drops: 16
optimizer:
  lr: 0.002
