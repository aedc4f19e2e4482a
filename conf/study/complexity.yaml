# @package _global_
# Cost from selected beams to precoders, as the network grows.
compile: false  # only some methods have a native form, so time them all in eager torch
checkpoint: default
study:
  drops: 32
  rounds: 30
  vary:
    scenario:
      antennas: [4, 8, 16, 32]
      users: [4, 8, 16, 32]
      aps: [16, 32, 64, 128]
  beside:
    scenario.antennas: {scenario.digital: true}  # with 8 chains, antennas would change nothing
  y: [multiplications, scalars, ms_per_drop]
  log_x: true
  schemes: {mrt: mrt, zf: zf, rzf: rzf, central_zf: central_zf, paper: paper, wsmse: wsmse, wmmse: wmmse, lbfgs: lbfgs, unfolded: unfolded}
