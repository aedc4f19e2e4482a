# What beam squint costs: the same drops with it and without, by array size.
drops: 64
drawn: {subcarriers: 8}
vary:
  scenario:
    bandwidth_mhz: [100, 400, 1000, 2000, 4000]
log_x: true
schemes:
  without_16: {panel: 16 antennas, label: without squint, method: unfolded, scenario: {antennas: 16, squint: false}}
  with_16: {panel: 16 antennas, label: with squint, method: unfolded, scenario: {antennas: 16, squint: true}}
  without_32: {panel: 32 antennas, label: without squint, method: unfolded, scenario: {antennas: 32, squint: false}}
  with_32: {panel: 32 antennas, label: with squint, method: unfolded, scenario: {antennas: 32, squint: true}}
  without_64: {panel: 64 antennas, label: without squint, method: unfolded, scenario: {antennas: 64, squint: false}}
  with_64: {panel: 64 antennas, label: with squint, method: unfolded, scenario: {antennas: 64, squint: true}}
