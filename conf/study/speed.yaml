# @package _global_
# The benchmark. Run it with nothing else on the machine.
drops: 64
study:
  kind: speed
