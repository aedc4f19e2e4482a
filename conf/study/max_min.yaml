# @package _global_
# How near each method comes to the proven max-min optimum.
objective: max_min
study:
  y: [min_rate, percent_of_socp]
  cases:
    default: {drops: 128}
    8 APs: {drops: 128, scenario.aps: 8}
    16 users: {drops: 32, scenario.users: 16}
  schemes:
    socp: socp
    rzf_equal: rzf_equal
    wmmse: wmmse
    annealed: {label: "wmmse, annealed", method: wmmse, wmmse.start: rzf_equal, wmmse.anneal_db: 25}
    lbfgs: lbfgs
    reweighted: {label: "unfolded, reweighted", method: unfolded, checkpoint: default-sum_rate}
    unfolded: unfolded
    default: {label: "unfolded, five layers", method: unfolded, checkpoint: default}
    deep: {label: "unfolded, deep", method: unfolded, checkpoint: deep}
