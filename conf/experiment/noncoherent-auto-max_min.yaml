defaults:
  - coherent-auto-max_min
  - _self_

signal: noncoherent
trainer:
  max_steps: 1200
