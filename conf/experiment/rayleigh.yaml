# The textbook case of the unfolding literature: one AP, 4 antennas, 4 users, 10 dB.
defaults:
  - override /mix: none

scenario:
  model: rayleigh
  aps: 1
  users: 4
  antennas: 4
  power_w: 10
  noise_dbm: 30
trainer:
  batch_size: 128
  max_steps: 1500
  validation_drops: 1000
