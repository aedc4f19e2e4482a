defaults:
  - override /model: shipped
  - override /mix: wide

signal: noncoherent
trainer:
  max_steps: 5000
  validate_every: 5000
  validation_drops: 16
optimizer:
  lr: 0.025
