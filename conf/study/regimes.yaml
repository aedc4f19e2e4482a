# @package _global_
# The shipped models away from the default scenario.
study:
  y: [weighted_sum_rate, percent_of_best, layers]
  cases:
    default: {drops: 200}
    clusters of 1: {drops: 128, scenario.cluster_size: 1}
    clusters of 8: {drops: 128, scenario.cluster_size: 8}
    8 APs: {drops: 128, scenario.aps: 8}
    10 mW: {drops: 128, scenario.power_w: 0.01}
    64 antennas, 3 W: {drops: 128, scenario: {antennas: 64, power_w: 3}}
    weights 0.1 to 10: {drops: 128, scenario.weight_spread: 10}
    TR 38.901: {drops: 128, scenario: {model: tr38901, cluster: strongest}}
    30 dB more power: {drops: 64, scenario.power_w: 1000}
    4 antennas a user, 2 streams: {drops: 32, scenario: {user_antennas: 4, streams: 2}}
    one AP, 16 antennas, 20 dB:
      {drops: 64, scenario: {model: rayleigh, aps: 1, users: 16, digital: true, snr_db: 20}}
    one AP, 32 antennas, 30 dB:
      {drops: 64, scenario: {model: rayleigh, aps: 1, users: 16, antennas: 32, digital: true, snr_db: 30}}
    the book's layout:
      drops: 16
      scenario:
        {model: cell_free_book, aps: 100, users: 40, antennas: 4, digital: true, side_m: 1000,
         wrap_around: true, ap_height_m: 11.5, power_w: 0.2, noise_dbm: -94, cluster: strongest,
         cluster_size: 8}
    32 users: {drops: 32, scenario.users: 32}
    32 users, clusters of 6: {drops: 16, scenario: {users: 32, aps: 96, side_m: 500, cluster_size: 6}}
    320 APs, 80 users: {drops: 16, scenario: {aps: 320, users: 80, side_m: 790}}
  schemes:
    mrt: mrt
    zf: zf
    rzf: rzf
    rzf_equal: rzf_equal
    paper: paper
    wsmse: wsmse
    wmmse: wmmse
    lbfgs: lbfgs
    best: best
    untrained: untrained
    unfolded: unfolded
    default: {method: unfolded, checkpoint: default}
    deep: {method: unfolded, checkpoint: deep}
