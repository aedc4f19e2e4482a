# @package _global_
# The shipped models away from the default scenario.
study:
  y: [weighted_sum_rate, percent_of_best]
  cases:
    default: {drops: 200}
    clusters of 1: {drops: 128, scenario.cluster_size: 1}
    clusters of 8: {drops: 128, scenario.cluster_size: 8}
    8 APs: {drops: 128, scenario.aps: 8}
    10 mW: {drops: 128, scenario.power_w: 0.01}
    64 antennas, 3 W: {drops: 128, scenario: {antennas: 64, power_w: 3}}
    weights 0.1 to 10: {drops: 128, scenario.weight_spread: 10}
    TR 38.901: {drops: 128, scenario: {model: tr38901, cluster: strongest}}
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
    deep: {method: unfolded, checkpoint: deep}
