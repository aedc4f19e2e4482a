# Needs `pip install hydra-submitit-launcher`. Tested on a mock of SLURM, not on a cluster.
defaults:
  - submitit_slurm

timeout_min: 60
max_num_timeout: 20  # how often a job that runs out of time is requeued
cpus_per_task: 1
mem_gb: 4
array_parallelism: 32
