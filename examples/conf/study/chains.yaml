# python evaluate.py --config-dir examples/conf study=chains
vary:
  scenario.rf_chains: [4, 8, 12]
schemes:
  RZF: rzf
  Network: unfolded
  Network, idle spare chains: {method: unfolded, beams.spare: idle}
y: [sum_rate, user_rate_p5]
