# @package _global_
# What each flaw of a real radio costs, and how much of it the network wins back once it is told.
study:
  drops: 64
  vary:
    scenario:
      phase_error_deg: [0, 5, 10, 20, 45, 90]
      users: [8, 16, 24, 32]
      power_limit: [ap, antenna]
  beside:
    scenario.users: {scenario.max_rate: 7.41}  # 256-QAM
  schemes:
    rzf_equal: rzf_equal
    lbfgs: lbfgs
    unfolded: unfolded
    unaware: {label: "unfolded, unaware", method: unfolded, aware: false}
