# @package _global_
# The users' rates in both of the cell-free book's layouts, under the hardening bound.
defaults:
  - override /scenario: book_setup
scenario: {aps: null, antennas: null}  # which the cases set
study:
  drops: 8
  cases:
    "100 APs of 4 antennas": {scenario.aps: 100, scenario.antennas: 4}
    "400 APs of 1 antenna": {scenario.aps: 400, scenario.antennas: 1}
  y: [sum_rate, user_rate_p5]
  plot_cdfs: true
  schemes:
    lp_mmse: lp_mmse
    p_rzf: p_rzf
    p_mmse: p_mmse
    unfolded: unfolded
    max_min: {label: "unfolded, max-min", method: unfolded, objective: max_min}
