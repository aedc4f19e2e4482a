# @package _global_
# The benchmark. Run it with nothing else on the machine.
study:
  drops: 64
  kind: speed
