# A sweep as one Slurm job array: hydra/launcher=slurm hydra.launcher.partition=NAME
defaults:
  - submitit_slurm

name: fwcli
cpus_per_task: 1
mem_gb: 4
timeout_min: 720
# A job that reaches its time limit is queued again, and goes on from its checkpoint.
max_num_timeout: 20
