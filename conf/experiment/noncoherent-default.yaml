defaults:
  - override /model: shipped
  - override /mix: wide

signal: noncoherent
model:
  successive: true
trainer:
  max_steps: 4000
  validate_every: 4000
  validation_drops: 16
optimizer:
  lr: 0.025
