# Needs `pip install hydra-submitit-launcher`. Not tested on a cluster.
defaults:
  - submitit_slurm

timeout_min: 60
cpus_per_task: 1
mem_gb: 4
array_parallelism: 32
