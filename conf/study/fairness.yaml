# @package _global_
# What fairness costs: the sum against the weakest user's rate, under each objective.
checkpoint: default
study:
  drops: 64
  drawn: {aps: 8}
  vary:
    objective: [sum_rate, proportional_fair, max_min]
  x: [sum_rate]
  y: [min_rate]
  plot_cdfs: true
  schemes:
    wmmse: wmmse
    best: best
    socp: socp
    unfolded: unfolded
    deep: {label: "unfolded, deep", method: unfolded, checkpoint: deep}
