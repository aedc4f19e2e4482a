# From the shipped five layers for max_min, with their middle ones repeated.
defaults:
  - override /mix: wide

signal: coherent
objective: max_min
init: default
model:
  layers: 20
trainer:
  max_steps: 800
  batch_size: 16
  validate_every: 200
  validation_drops: 16
optimizer:
  lr: 0.003
