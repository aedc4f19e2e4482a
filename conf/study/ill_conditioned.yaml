# @package _global_
# Networks that five layers leave unfinished: rooms, large clusters, and full or overloaded cells.
study:
  drops: 16
  y: [percent_of_best, layers]
  cases:
    room:
      scenario: &room
        {model: room, aps: 42, users: 8, antennas: 1, cluster: strongest, cluster_size: 42,
         side_m: 8, ap_height_m: 3, user_height_m: 1.1, carrier_ghz: 2.4, power_w: 0.005}
    room, clusters of 12:
      scenario: {<<: *room, cluster_size: 12, power_w: 0.00016}
    room of 2 m:
      scenario: {<<: *room, side_m: 2, carrier_ghz: 0.9, nlos_paths: 1, power_w: 0.0001}
    400 APs:
      drops: 2
      scenario:
        {model: cell_free_book, aps: 400, users: 40, antennas: 1, side_m: 1000, wrap_around: true,
         ap_height_m: 11.5, power_w: 0.2, noise_dbm: -94, cluster: strongest, cluster_size: 100}
    full cell of 32:
      scenario: &cell {model: rayleigh, aps: 1, digital: true, antennas: 32, users: 32, snr_db: 45}
    full cell of 64:
      {drops: 4, scenario: {<<: *cell, antennas: 64, users: 64, snr_db: 30}}
    overloaded cell:
      scenario: {<<: *cell, antennas: 16, snr_db: 30}
  schemes:
    rzf_equal: rzf_equal
    wmmse: wmmse
    lbfgs: lbfgs
    best: best
    default: {method: unfolded, checkpoint: default}
    deep: {method: unfolded, checkpoint: deep}
    unfolded: unfolded
