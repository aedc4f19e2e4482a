# Both blocks, from the shipped ones for the sum-rate.
defaults:
  - override /mix: wide

signal: coherent
objective: proportional_fair
init: auto-sum_rate
trainer:
  max_steps: 900
  batch_size: 16
  validate_every: 3000
  validation_drops: 4
optimizer:
  lr: 0.007
