# @package _global_
# The tracker and its rivals, for users who walk, with real pilots and 20° of phase error.
slots: true
pilots: {power_w: 0.1}
study:
  drops: 24
  drawn: {phase_error_deg: 20}
  cases:
    "10 km/h, new beams every 20 slots": {beams.every: 20, scenario.times: 60, scenario.speed_kmh: 10}
  vary:
    scenario:
      speed_kmh: [0, 3, 10, 30, 60]
      coherence_symbols: [1000, 2000, 4000, 8000]
    feedback:
      bits: [4, 6, 8, 12]
  y: [settled_sum_rate]
  plot_slots: true
  schemes:
    rzf_equal: rzf_equal
    lbfgs: lbfgs
    unfolded: {label: "unfolded, estimated", method: unfolded}
    wsmse_tracker: wsmse_tracker
    untrained_tracker: untrained_tracker
    tracker: tracker
