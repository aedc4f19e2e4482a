# The second block, behind the shipped five layers for estimates.
defaults:
  - coherent-estimated
  - _self_

init: estimated
model:
  layers: 20
  first_block: 5
  max_layers: 50
mix:
  parts:
    crowded:
      share: 0.2
      users: [12, 32]
      batch_scale: 0.12
    room:
      share: 0.12
      scenario:
        {model: room, digital: true, cluster: strongest, carrier_ghz: 2.4, ap_height_m: 3,
         user_height_m: 1.1, power_w: 0.001}
      aps: [16, 64]
      users: [4, 12]
      antennas: [1, 2]
      cluster_size: [8, 80]
      side_m: [2, 20]
      power_db: [-25, 10]
      pilot_power_db: [-35, 0]
      batch_scale: 0.25
trainer:
  max_steps: 700
  batch_size: 16
  validate_every: 3000
  validation_drops: 4
optimizer:
  lr: 0.007
  frozen_layers: 5
