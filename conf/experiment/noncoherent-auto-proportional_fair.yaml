defaults:
  - coherent-auto-proportional_fair
  - _self_

signal: noncoherent
trainer:
  max_steps: 600
