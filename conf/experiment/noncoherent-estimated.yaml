defaults:
  - coherent-estimated
  - _self_

signal: noncoherent
model:
  successive: true
trainer:
  max_steps: 3500
