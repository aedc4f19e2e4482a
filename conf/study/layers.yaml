# @package _global_
# Rate against layers or iterations, against time, and against feedback.
compile: false  # only some methods have a native form, so time them all in eager torch
wsmse: {iterations: 100}
checkpoint: default
study:
  drops: 128
  rounds: 30
  vary:
    steps: [0, 1, 2, 3, 4, 5, 10, 20, 50, 100]
  x: [value, ms_per_drop, scalars]
  y: [percent_of_best]
  log_x: true
  plot_learned: true
  schemes:
    best: best
    rzf_equal: rzf_equal
    wsmse: wsmse
    wmmse: wmmse
    annealed: {label: "wmmse, annealed", method: wmmse, wmmse.start: rzf_equal, wmmse.anneal_db: 20}
    lbfgs: lbfgs
    lbfgs_annealed: {label: "lbfgs, annealed", method: lbfgs, lbfgs.anneal_db: 10}
    untrained: untrained
    unfolded: unfolded
    deep: {label: "unfolded, deep", method: unfolded, checkpoint: deep}
