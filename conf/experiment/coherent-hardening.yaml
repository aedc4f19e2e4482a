# Trained for the hardening bound, mostly on small networks that are as dense as the cell-free book's.
defaults:
  - override /model: shipped

signal: coherent
bound: hardening
model:
  robust: true
scenario:
  times: 12
pilots: {power_w: 0.1, count: 10, assignment: greedy}
mix:
  aps: [16, 32]
  power_db: [-10, 5]
  pilot_power_db: [-10, 25]
  pilot_count: [4, 12]
  parts:
    book:
      share: 0.42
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
      share: 0.3
      scenario: *book
      aps: [60, 140]
      users: [8, 14]
      antennas: [1, 1]
      side_m: [400, 650]
      pilot_count: [3, 6]
      pilot_power_db: [-3, 8]
      batch_scale: 0.25
    full_size:
      share: 0.03
      scenario: *book
      aps: [60, 110]
      users: [24, 40]
      antennas: [4, 4]
      side_m: [900, 1100]
      pilot_count: [8, 10]
      batch_scale: 0.25
    full_size_single_antennas:
      share: 0.02
      scenario: *book
      aps: [240, 400]
      users: [24, 40]
      antennas: [1, 1]
      side_m: [900, 1100]
      pilot_count: [8, 10]
      batch_scale: 0.25
    good_estimates:
      share: 0.08
      scenario: {model: cell_free_book, digital: true, wrap_around: true, cluster: strongest,
                 ap_height_m: 11.5, power_w: 0.2, noise_dbm: -94}
      aps: [1, 32]
      users: [2, 12]
      antennas: [1, 16]
      cluster_size: [2, 12]
      side_m: [300, 700]
      weight_spread: [1, 4]
      pilot_count: [12, 12]
      pilot_power_db: [0, 40]
      batch_scale: 0.5
trainer:
  max_steps: 1400
  batch_size: 4
  validate_every: 1400
  validation_drops: 2
optimizer:
  lr: 0.025
