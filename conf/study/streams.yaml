# Rate against users' antennas, for one stream and for two.
drops: 64
vary:
  scenario:
    user_antennas: [1, 2, 4, 8]
log_x: true
schemes:
  rzf_1: {panel: One stream, label: rzf_equal, method: rzf_equal}
  wmmse_1: {panel: One stream, label: wmmse, method: wmmse}
  lbfgs_1: {panel: One stream, label: lbfgs, method: lbfgs}
  unfolded_1: {panel: One stream, label: unfolded, method: unfolded}
  rzf_2: {panel: Two streams, label: rzf_equal, method: rzf_equal, scenario.streams: 2}
  wmmse_2: {panel: Two streams, label: wmmse, method: wmmse, scenario.streams: 2}
  lbfgs_2: {panel: Two streams, label: lbfgs, method: lbfgs, scenario.streams: 2}
  unfolded_2: {panel: Two streams, label: unfolded, method: unfolded, scenario.streams: 2}
