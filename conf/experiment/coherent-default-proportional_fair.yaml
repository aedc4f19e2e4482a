# From the shipped sum-rate model.
defaults:
  - override /mix: wide

signal: coherent
objective: proportional_fair
init: default-sum_rate
trainer:
  max_steps: 1500
  validate_every: 500
  validation_drops: 16
optimizer:
  lr: 0.01
