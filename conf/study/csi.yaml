# @package _global_
# Beams and precoders from LMMSE estimates, rates on the true channels.
study:
  drops: 128
  vary:
    pilots:
      power_w: [0.001, 0.003, 0.01, 0.03, 0.1, 0.3, 1]
  log_x: true
  schemes:
    mrt: mrt
    rzf: rzf
    wmmse: wmmse
    robust_wmmse: robust_wmmse
    lbfgs: lbfgs
    unfolded: {method: unfolded, checkpoint: default}
    estimated: {label: "unfolded, for estimates", method: unfolded, checkpoint: estimated}
