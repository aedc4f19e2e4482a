# The wide mixture, with ill-conditioned networks and real radios.
defaults: [wide]

parts:
  usual: {share: 0.09}
  loud: {share: 0.1}
  weighted: {share: 0.07}
  small: {share: 0.03}
  arrays: {share: 0.03}
  crowded: {share: 0.08}
  large: {share: 0.04}
  single_cell: {share: 0.12}
  cell_free_book: {share: 0.06}
  two_antennas: {share: 0.02}
  full_cell:
    share: 0.025
    scenario: &cell {model: rayleigh, aps: 1, digital: true, noise_dbm: 10}
    users: [20, 36]
    antennas: [24, 36]
    power_db: [0, 27]
    batch_scale: 0.25
  large_cell:
    share: 0.01
    scenario: *cell
    users: [48, 64]
    antennas: [52, 68]
    power_db: [-5, 25]
    batch_scale: 0.12
  overloaded_cell:
    share: 0.015
    scenario: *cell
    users: [12, 48]
    antennas: [2, 24]
    power_db: [-10, 25]
    batch_scale: 0.25
  few_chains:
    share: 0.015
    aps: [2, 24]
    users: [6, 20]
    antennas: [1, 4]
    rf_chains: [1, 4]
    side_m: [60, 250]
    power_db: [-10, 25]
    batch_scale: 0.4
  room:
    share: 0.025
    scenario: &room
      {model: room, digital: true, cluster: strongest, carrier_ghz: 2.4, ap_height_m: 3,
       user_height_m: 1.1, power_w: 0.001}
    aps: [16, 64]
    users: [4, 14]
    antennas: [1, 2]
    cluster_size: [8, 80]
    side_m: [3, 20]
    power_db: [-25, 15]
    batch_scale: 0.25
  small_room:  # only a few wavelengths wide, so that users' channels are much alike
    share: 0.015
    scenario: {<<: *room, carrier_ghz: 0.9, nlos_paths: 1}
    aps: [16, 64]
    users: [4, 12]
    antennas: [1, 1]
    cluster_size: [8, 80]
    side_m: [1, 6]
    power_db: [-30, 10]
    batch_scale: 0.25
  large_clusters:
    share: 0.01
    scenario: &book
      {model: cell_free_book, digital: true, wrap_around: true, cluster: strongest,
       side_m: 1000, ap_height_m: 11.5, power_w: 0.2, noise_dbm: -94}
    aps: [120, 400]
    users: [12, 36]
    antennas: [1, 1]
    cluster_size: [30, 110]
    power_db: [-5, 10]
    batch_scale: 0.03
  phase_errors:
    share: 0.025
    phase_error_deg: [3, 45]
    cluster_size: [2, 8]
    power_db: [-10, 15]
    batch_scale: 0.5
  highest_rate:
    share: 0.025
    max_rate: [5, 9]
    aps: [12, 40]
    users: [12, 36]
    cluster_size: [3, 5]
    power_db: [-5, 10]
    batch_scale: 0.12
  each_antenna:
    share: 0.02
    power_limit: [antenna]
    cluster_size: [2, 6]
    power_db: [-10, 10]
    batch_scale: 0.25
  each_antenna_cell:
    share: 0.01
    scenario: {<<: *cell, power_limit: antenna}
    users: [6, 18]
    antennas: [16, 32]
    power_db: [-10, 10]
    batch_scale: 0.12
  each_antenna_book:
    share: 0.01
    scenario: {<<: *book, power_limit: antenna, side_m: 700}
    aps: [40, 64]
    users: [12, 22]
    antennas: [2, 6]
    cluster_size: [5, 10]
    batch_scale: 0.06
  many_aps:
    share: 0.02
    aps: [24, 160]
    users: [2, 8]
    antennas: [4, 16]
    rf_chains: [2, 12]
    cluster_size: [12, 140]
    power_db: [-20, 25]
    batch_scale: 0.12
  loud_streams:
    share: 0.008
    scenario: {user_antennas: 3, streams: 2, cluster: strongest}
    aps: [4, 24]
    users: [2, 8]
    antennas: [2, 12]
    cluster_size: [2, 8]
    power_db: [10, 40]
    batch_scale: 0.25
  loud_antennas:
    share: 0.008
    power_limit: [antenna]
    antennas: [2, 16]
    cluster_size: [2, 12]
    power_db: [10, 35]
    batch_scale: 0.25
