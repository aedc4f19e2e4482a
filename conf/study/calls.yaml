# @package _global_
# The last part of the benchmark alone: each form of call. Run it with nothing else on the machine.
study:
  kind: calls
