# The five layers that `deep` and the fair models start from. It is not shipped itself.
defaults:
  - override /model: shipped
  - override /mix: wide

signal: coherent
model:
  subspace: true
trainer:
  max_steps: 6000
  validate_every: 1000
  validation_drops: 16
optimizer:
  lr: 0.03
