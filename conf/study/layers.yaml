# @package _global_
# Rate against layers or iterations, against time, and against feedback.
drops: 128
paper: {iterations: 20}
wsmse: {iterations: 100}
study:
  vary:
    steps: [0, 1, 2, 3, 4, 5, 10, 20, 50, 100]
  x: [value, ms_per_drop, scalars]
  log_x: true
  plot_learned: true
  schemes:
    mrt: mrt
    zf: zf
    rzf: rzf
    paper: paper
    wsmse: wsmse
    wmmse: wmmse
    untrained: untrained
    unfolded: unfolded
    deep: {label: "unfolded, deep", method: unfolded, checkpoint: deep}
