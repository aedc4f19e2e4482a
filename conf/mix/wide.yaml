# Most kinds of network. Batches of large networks are thinned to cost alike.
aps: [8, 32]
antennas: [8, 32]
cluster_size: [1, 8]
power_db: [-30, 22]
model: [open_square, open_square, street_canyon, tr38901]
blockage: [false, false, true]
cluster: [nearest, strongest]
parts:
  usual:
    share: 0.1
    aps: [24, 40]
    cluster_size: [3, 5]
    power_db: [-5, 5]
  loud:
    share: 0.12
    aps: [16, 32]
    cluster_size: [2, 6]
    model: [open_square, street_canyon]
    power_db: [20, 40]
  weighted:
    share: 0.09
    weight_spread: [3, 10]
  small:
    share: 0.04
    aps: [1, 8]
    users: [2, 8]
    antennas: [4, 8]
    rf_chains: [4, 8]
    side_m: [60, 150]
  arrays:
    share: 0.04
    antennas: [32, 64]
    rf_chains: [6, 16]
    batch_scale: 0.6
  crowded:
    share: 0.1
    aps: [24, 96]
    users: [12, 36]
    side_m: [200, 400]
    cluster_size: [3, 6]
    power_db: [-15, 10]
    batch_scale: 0.12
  large:
    share: 0.06
    aps: [160, 320]
    users: [48, 80]
    antennas: [12, 20]
    side_m: [600, 790]
    cluster_size: [3, 5]
    power_db: [-10, 10]
    batch_scale: 0.03
  single_cell:
    share: 0.15
    scenario: {model: rayleigh, aps: 1, digital: true, noise_dbm: 10}
    users: [6, 22]
    antennas: [8, 32]
    power_db: [-20, 15]
    batch_scale: 0.5
  small_cell:
    share: 0.02
    scenario: {model: rayleigh, aps: 1, digital: true, noise_dbm: 10}
    users: [1, 6]
    antennas: [1, 6]
    power_db: [-20, 15]
  cell_free_book:
    share: 0.07
    scenario:
      {model: cell_free_book, digital: true, wrap_around: true, cluster: strongest,
       side_m: 1000, ap_height_m: 11.5, power_w: 0.2, noise_dbm: -94}
    aps: [64, 128]
    users: [20, 40]
    antennas: [1, 6]
    cluster_size: [4, 12]
    power_db: [-5, 5]
    batch_scale: 0.06
  two_antennas:
    share: 0.03
    scenario: {user_antennas: 2, streams: 2}
    power_db: [-10, 10]
    batch_scale: 0.25
  four_antennas:
    share: 0.03
    scenario: {user_antennas: 4, streams: 2}
    power_db: [-10, 10]
    batch_scale: 0.25
