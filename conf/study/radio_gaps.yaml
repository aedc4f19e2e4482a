# @package _global_
# How near the shipped models come to the best known rate on real radios.
study:
  drops: 64
  y: [sum_rate, percent_of_best]
  cases:
    10°: {scenario.phase_error_deg: 10}
    20°: {scenario.phase_error_deg: 20}
    45°: {scenario.phase_error_deg: 45}
    32 users, capped: {drops: 16, scenario: {users: 32, max_rate: 7.41}}
    16 users, 8 APs, capped: {drops: 32, scenario: {users: 16, aps: 8, max_rate: 7.41}}
    each antenna: {drops: 32, scenario.power_limit: antenna}
    each antenna, one AP:
      drops: 16
      scenario:
        {power_limit: antenna, model: rayleigh, aps: 1, users: 16, antennas: 32, digital: true,
         snr_db: 20}
    each antenna, the book's layout:
      drops: 16
      scenario:
        {power_limit: antenna, model: cell_free_book, aps: 50, users: 20, antennas: 4, digital: true,
         side_m: 707, wrap_around: true, ap_height_m: 11.5, power_w: 0.2, noise_dbm: -94,
         cluster: strongest, cluster_size: 8}
  schemes:
    rzf_equal: rzf_equal
    wmmse: wmmse
    lbfgs: lbfgs
    best: best
    unaware: {method: unfolded, aware: false}
    unfolded: unfolded
    default: {method: unfolded, checkpoint: default}
    deep: {method: unfolded, checkpoint: deep}
