# The second block, behind the shipped five layers. It starts from those, with the middle ones repeated.
defaults:
  - override /mix: hard

signal: coherent
init: default
model:
  layers: 20
  first_block: 5
  max_layers: 95
trainer:
  max_steps: 3000
  batch_size: 16
  validate_every: 3000
  validation_drops: 4
optimizer:
  lr: 0.01
  frozen_layers: 5
