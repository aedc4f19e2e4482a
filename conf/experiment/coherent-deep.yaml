# From five layers, with their middle ones repeated. The shipped one starts from coherent-wide.
defaults:
  - override /mix: wide

signal: coherent
init: default
model:
  layers: 20
trainer:
  max_steps: 1500
  batch_size: 16
  validate_every: 250
  validation_drops: 16
optimizer:
  lr: 0.002  # from 0.01 up, the layers start to swing, and the single cell loses 5%
