defaults:
  - override /mix: wide

signal: coherent
model:
  layers: 10
trainer:
  max_steps: 5000
  validate_every: 500
optimizer:
  lr: 0.02
