defaults:
  - override /model: shipped
  - override /mix: wide

signal: coherent
trainer:
  max_steps: 5000
  validate_every: 500
  validation_drops: 16
optimizer:
  lr: 0.025
