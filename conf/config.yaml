# Hydra's primary config. A setting's default lives in its dataclass: `fwcli run --cfg job` prints
# them all. A group left null gets its default option, which for algo depends on the problem.
defaults:
  - problem: null
  - algo: null
  - estimator: null
  - lmo: null
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none
  - _self_

# fwcli claims its own versioned folders and keeps its own logs, so Hydra writes nothing.
hydra:
  run:
    dir: ""
  sweep:
    dir: ""
    subdir: ""
  output_subdir: null
  job:
    chdir: false
