# Trained for the hardening bound, on small networks as dense as the cell-free book's.
defaults:
  - override /model: shipped

signal: coherent
bound: hardening
model:
  robust: true
scenario:
  times: 12
pilots: {power_w: 0.1, count: 4, assignment: greedy}
mix:
  aps: [16, 32]
  power_db: [-10, 5]
  pilot_power_db: [-10, 25]
  pilot_count: [4, 12]
  parts:
    book:
      share: 0.5
      scenario: &book
        {model: local_scattering, digital: true, wrap_around: true, cluster: by_pilot,
         ap_height_m: 11.5, power_w: 0.2, noise_dbm: -94}
      aps: [16, 36]
      users: [8, 16]
      antennas: [3, 5]
      side_m: [400, 750]
      pilot_count: [3, 6]
      pilot_power_db: [-3, 8]
      batch_scale: 0.5
    single_antennas:
      share: 0.27
      scenario: *book
      aps: [60, 140]
      users: [8, 14]
      antennas: [1, 1]
      side_m: [400, 650]
      pilot_count: [3, 6]
      pilot_power_db: [-3, 8]
      batch_scale: 0.25
    good_estimates:
      share: 0.08
      scenario: {model: cell_free_book, digital: true, wrap_around: true, cluster: strongest,
                 ap_height_m: 11.5, power_w: 0.2, noise_dbm: -94}
      aps: [8, 32]
      users: [4, 12]
      antennas: [1, 8]
      cluster_size: [2, 12]
      side_m: [300, 700]
      weight_spread: [1, 4]
      pilot_count: [12, 12]
      pilot_power_db: [0, 40]
      batch_scale: 0.5
trainer:
  max_steps: 1200
  batch_size: 4
  validate_every: 1200
  validation_drops: 2
optimizer:
  lr: 0.025
