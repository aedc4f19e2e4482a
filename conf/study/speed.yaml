# @package _global_
# The benchmark. Run it with nothing else on the machine.
study:
  drops: 32
  kind: speed
