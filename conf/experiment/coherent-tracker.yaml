# Trained through episodes of 32 slots, for all speeds, pilot powers and sizes.
defaults:
  - override /model: tracker

signal: coherent
scenario:
  times: 32
pilots:
  power_w: 0.1
mix:
  speed_kmh: [0, 1, 3, 3, 6, 10, 20, 30, 50]
  phase_error_deg: [0, 30]
  antenna_phase_error_deg: [0, 8]
  power_db: [-8, 6]
  pilot_power_db: [-12, 12]
  cluster_size: [3, 5]
  aps: [20, 32]
  model: [open_square, open_square, open_square, open_square, tr38901]
  parts:
    crowded:
      share: 0.2
      users: [12, 32]
      batch_scale: 0.2
    arrays:
      share: 0.12
      aps: [4, 16]
      antennas: [1, 64]
      rf_chains: [4, 16]
      weight_spread: [1, 4]
      batch_scale: 0.5
    small:
      share: 0.08
      aps: [1, 12]
      users: [1, 8]
      cluster_size: [1, 8]
      side_m: [80, 200]
trainer:
  max_steps: 1000
  batch_size: 8
  validate_every: 1000
  validation_drops: 8
optimizer:
  lr: 0.02
  mlp_lr_scale: 0.5
