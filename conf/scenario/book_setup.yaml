# @package _global_
# The whole running example of the cell-free book, scored by its bound: see docs/channels.md.
bound: hardening
pilots: {power_w: 0.1, count: 10, assignment: greedy}
scenario:
  model: local_scattering
  aps: 100
  users: 40
  antennas: 4
  digital: true
  side_m: 1000
  wrap_around: true
  ap_height_m: 11.5
  power_w: 0.2
  noise_dbm: -94
  cluster: by_pilot
  coherence_symbols: 200
