# @package _global_
# The paper's Fig. 2. Add signal=noncoherent to score by its (5).
paper: {iterations: 20}
wsmse: {iterations: 20}
study:
  drops: 100
  vary:
    steps: [0, 1, 2, 3, 4, 5, 7, 10, 15, 20]
  schemes:
    printed_1: {panel: As printed, label: order 1, method: paper, paper.order: 1}
    printed_3: {panel: As printed, label: order 3, method: paper, paper.order: 3}
    printed_5: {panel: As printed, label: order 5, method: paper, paper.order: 5}
    printed_7: {panel: As printed, label: order 7, method: paper, paper.order: 7}
    printed_exact: {panel: As printed, label: exact inverse, method: paper, paper.exact: true}
    corrected_1: {panel: Corrected, label: order 1, method: wsmse, wsmse.order: 1}
    corrected_3: {panel: Corrected, label: order 3, method: wsmse, wsmse.order: 3}
    corrected_5: {panel: Corrected, label: order 5, method: wsmse, wsmse.order: 5}
    corrected_7: {panel: Corrected, label: order 7, method: wsmse, wsmse.order: 7}
    corrected_exact: {panel: Corrected, label: exact inverse, method: wsmse, wsmse.exact: true}
