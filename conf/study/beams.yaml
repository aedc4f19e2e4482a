# What each step of beam selection is worth.
cases:
  IA-BS, idle: {beams: {inter_cluster: false, spare: idle}}
  inter-cluster, idle: {beams: {spare: idle}}
  IA-BS, fill: {beams: {inter_cluster: false}}
  inter-cluster, fill: {}
  all beams: {beams: {digital: true}}
schemes: {zf: zf, rzf: rzf, paper: paper, wsmse: wsmse, unfolded: unfolded}
