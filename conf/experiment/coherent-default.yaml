defaults:
  - override /model: shipped
  - override /mix: wider

signal: coherent
model:
  subspace: true
trainer:
  max_steps: 10000
  validate_every: 5000
  validation_drops: 16
optimizer:
  lr: 0.03
