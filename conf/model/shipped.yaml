# The shipped models' layer: adaptive series, a memory of the price, and APs in two turns.
adaptive: true
memory: true
turns: 2
