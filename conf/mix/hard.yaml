# The wide mixture, with more of the networks that five layers leave unfinished.
defaults: [wide]

parts:
  usual: {share: 0.02}
  loud: {share: 0.05}
  weighted: {share: 0.02}
  small: {share: 0.01}
  arrays: {share: 0.01}
  crowded: {share: 0.08}
  large: {share: 0.02}
  single_cell: {share: 0.07}
  small_cell: {share: 0.01}
  cell_free_book: {share: 0.04}
  two_antennas: {share: 0.02}
  four_antennas: {share: 0.02}
  full_cell: {share: 0.09}
  large_cell: {share: 0.04}
  overloaded_cell: {share: 0.07}
  few_chains: {share: 0.04}
  room: {share: 0.12}
  small_room: {share: 0.09}
  large_clusters: {share: 0.04}
  phase_errors: {share: 0.02}
  highest_rate: {share: 0.03}
  each_antenna: {share: 0.025}
  each_antenna_cell: {share: 0.01}
  each_antenna_book: {share: 0.015}
