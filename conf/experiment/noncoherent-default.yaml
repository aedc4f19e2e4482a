defaults:
  - override /mix: wide

signal: noncoherent
trainer:
  max_steps: 8000
  validate_every: 500
optimizer:
  lr: 0.02
