defaults:
  - coherent-estimated
  - _self_

signal: noncoherent
trainer:
  max_steps: 2500
