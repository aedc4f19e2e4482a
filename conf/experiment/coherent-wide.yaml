# The five layers that `deep` starts from. With ill-conditioned networks in its past, it would
# silence too many users.
defaults:
  - override /model: shipped
  - override /mix: wide

signal: coherent
trainer:
  max_steps: 6000
  validate_every: 1000
  validation_drops: 16
optimizer:
  lr: 0.03
