# @package _global_
# The benchmark. Run it with nothing else on the machine.
drops: 128
study:
  kind: speed
