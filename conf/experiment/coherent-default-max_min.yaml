# From the shipped sum-rate model.
defaults:
  - override /mix: wide

signal: coherent
objective: max_min
init: default-sum_rate
trainer:
  max_steps: 2000
  validate_every: 500
  validation_drops: 16
optimizer:
  lr: 0.015
