# What the shipped models are trained on.
aps: [8, 32]
antennas: [8, 32]
cluster_size: [1, 8]
power_db: [-30, 22]
model: [open_square, open_square, street_canyon, tr38901]
blockage: [false, false, true]
cluster: [nearest, strongest]
parts:
  usual:
    share: 0.15
    aps: [24, 40]
    cluster_size: [3, 5]
    power_db: [-5, 5]
  weighted:
    share: 0.12
    weight_spread: [3, 10]
  small:
    share: 0.05
    aps: [1, 8]
    users: [2, 8]
    antennas: [4, 8]
    rf_chains: [4, 8]
    side_m: [60, 150]
  arrays:
    share: 0.06
    antennas: [32, 64]
    rf_chains: [6, 16]
    batch_scale: 0.6
  medium:
    share: 0.07
    aps: [32, 96]
    users: [12, 32]
    side_m: [250, 500]
    cluster_size: [2, 6]
    batch_scale: 0.2
  large:
    share: 0.2
    aps: [160, 320]
    users: [48, 80]
    antennas: [12, 20]
    side_m: [600, 790]
    cluster_size: [3, 5]
    power_db: [-10, 10]
    batch_scale: 0.06
