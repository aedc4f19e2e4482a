defaults:
  - override /model: shipped
  - override /mix: wide

signal: noncoherent
model:
  successive: true
  subspace: true
trainer:
  max_steps: 2500
  validate_every: 500
  validation_drops: 16
optimizer:
  lr: 0.025
