# The same for coherent signals, with ill-conditioned networks and phase errors.
defaults:
  - noncoherent-estimated
  - _self_

signal: coherent
model:
  successive: false
mix:
  parts:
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
