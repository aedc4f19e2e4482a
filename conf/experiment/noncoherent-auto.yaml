defaults:
  - coherent-auto
  - _self_

signal: noncoherent
trainer:
  max_steps: 1200
