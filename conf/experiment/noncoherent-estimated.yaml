# Trained through the estimation error, for pilots of 0.5 mW to 5 W.
defaults:
  - override /model: shipped

signal: noncoherent
model:
  robust: true
  successive: true
  subspace: true
pilots:
  power_w: 0.05
mix:
  power_db: [-10, 10]
  pilot_power_db: [-20, 20]
  cluster_size: [2, 6]
  aps: [16, 32]
  model: [open_square, open_square, open_square, tr38901]
  cluster: [nearest, strongest]
  parts:
    cell_free_book:
      share: 0.06
      scenario:
        {model: cell_free_book, digital: true, wrap_around: true, cluster: strongest,
         side_m: 1000, ap_height_m: 11.5, power_w: 0.2, noise_dbm: -94}
      aps: [64, 128]
      users: [20, 40]
      antennas: [1, 6]
      cluster_size: [4, 12]
      pilot_power_db: [-15, 10]
      batch_scale: 0.06
    single_cell:
      share: 0.06
      scenario: {model: rayleigh, aps: 1, digital: true, noise_dbm: 10}
      users: [4, 20]
      antennas: [8, 32]
      power_db: [-20, 10]
      pilot_power_db: [-20, 20]
      batch_scale: 0.5
trainer:
  max_steps: 2500
  validate_every: 500
  validation_drops: 16
optimizer:
  lr: 0.025
