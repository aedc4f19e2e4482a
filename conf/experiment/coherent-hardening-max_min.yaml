# From the shipped sum-rate model for the hardening bound, on its mixture.
defaults:
  - coherent-hardening

objective: max_min
init: hardening-sum_rate
trainer:
  max_steps: 700
  validate_every: 700
optimizer:
  lr: 0.015
  sum_rate: 1  # or it holds back all the other users, for next to no gain to the weakest
