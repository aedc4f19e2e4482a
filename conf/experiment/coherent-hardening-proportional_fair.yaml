# From the shipped sum-rate model for the hardening bound, on its mixture.
defaults:
  - coherent-hardening

objective: proportional_fair
init: hardening-sum_rate
trainer:
  max_steps: 700
  validate_every: 700
optimizer:
  lr: 0.01
