# Both blocks, from the shipped ones for the sum-rate.
defaults:
  - override /mix: wide

signal: coherent
objective: max_min
init: auto-sum_rate
trainer:
  max_steps: 1600
  batch_size: 16
  validate_every: 3000
  validation_drops: 4
optimizer:
  lr: 0.012
