# Trained through the estimation error, for pilots of 0.5 mW to 5 W.
defaults:
  - override /model: shipped

signal: coherent
model:
  robust: true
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
    full_cell:
      share: 0.02
      scenario: {model: rayleigh, aps: 1, digital: true, noise_dbm: 10}
      users: [16, 36]
      antennas: [12, 36]
      power_db: [-5, 20]
      pilot_power_db: [0, 40]
      batch_scale: 0.25
    crowded:
      share: 0.06
      users: [12, 32]
      pilot_power_db: [-10, 25]
      batch_scale: 0.12
    room:
      share: 0.06
      scenario:
        {model: room, digital: true, cluster: strongest, carrier_ghz: 2.4, ap_height_m: 3,
         user_height_m: 1.1, power_w: 0.001}
      aps: [16, 64]
      users: [4, 12]
      antennas: [1, 2]
      cluster_size: [8, 80]
      side_m: [2, 20]
      power_db: [-25, 10]
      pilot_power_db: [-45, 0]
      batch_scale: 0.25
    phase_errors:
      share: 0.04
      phase_error_deg: [3, 45]
      batch_scale: 0.5
trainer:
  max_steps: 5500
  validate_every: 5500
  validation_drops: 16
optimizer:
  lr: 0.025
