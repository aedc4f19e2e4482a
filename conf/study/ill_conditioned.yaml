# @package _global_
# Networks that five layers leave unfinished: rooms, large clusters, and full or overloaded cells.
study:
  drops: 16
  y: [sum_rate, percent_of_best, layers]
  cases:
    a room, all 42 APs serve 8 users, 40 dB:
      scenario: &room
        {model: room, aps: 42, users: 8, antennas: 1, cluster: strongest, cluster_size: 42,
         side_m: 8, ap_height_m: 3, user_height_m: 1.1, carrier_ghz: 2.4, power_w: 0.005}
    the same in clusters of 12, 25 dB:
      scenario: {<<: *room, cluster_size: 12, power_w: 0.00016}
    the same, 2 m wide at 0.9 GHz, all APs:
      scenario: {<<: *room, side_m: 2, carrier_ghz: 0.9, nlos_paths: 1, power_w: 0.0001}
    the book's 400 APs of one antenna, clusters of 100:
      drops: 2
      scenario:
        {model: cell_free_book, aps: 400, users: 40, antennas: 1, side_m: 1000, wrap_around: true,
         ap_height_m: 11.5, power_w: 0.2, noise_dbm: -94, cluster: strongest, cluster_size: 100}
    one AP, 32 antennas, 32 users, 45 dB:
      scenario: &cell {model: rayleigh, aps: 1, digital: true, antennas: 32, users: 32, snr_db: 45}
    one AP, 64 antennas, 64 users, 30 dB:
      {drops: 4, scenario: {<<: *cell, antennas: 64, users: 64, snr_db: 30}}
    one AP, 16 antennas, 32 users, 30 dB:
      scenario: {<<: *cell, antennas: 16, snr_db: 30}
  schemes:
    rzf_equal: rzf_equal
    wmmse: wmmse
    lbfgs: lbfgs
    best: best
    default: {method: unfolded, checkpoint: default}
    deep: {method: unfolded, checkpoint: deep}
    unfolded: unfolded
