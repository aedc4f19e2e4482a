# @package _global_
# The paper's Fig. 3.
study:
  drawn: {antennas: 32}
  vary:
    scenario:
      power_w: [0.5, 1, 1.5, 2, 2.5, 3]
  schemes:
    # The paper fills no spare chains, so its three schemes leave them idle.
    proposed: {label: "Proposed, as printed", method: paper, beams.spare: idle}
    ia_bs: {label: "IA-BS, its precoder", method: paper, beams.spare: idle, beams.inter_cluster: false}
    zf: {label: "Its beams, ZF", method: zf, beams.spare: idle}
    corrected: {label: "Proposed, corrected", method: wsmse, beams.spare: idle}
    corrected_fill: {label: "Corrected, chains filled", method: wsmse}
    mrt: {label: MRT, method: mrt}
    rzf: {label: "Local RZF", method: rzf}
    unfolded: {label: "Unfolded network", method: unfolded}
