# What every `fwcli run` starts from. An option's own settings are in <group>/<name>.yaml.
defaults:
  - problem: deconv  # the functional J
  - algo: null  # null lets the problem choose, usually sliding
  - estimator: refined  # how dffcfw estimates h from values of J
  - lmo: auto  # how h is minimised
  - experiment: null  # a preset, laid over all of this
  - _self_
  # fwcli keeps its own run.log.
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

# The first limit reached ends the run. null takes the algorithm's own, and giving any of the
# three budgets removes all of its own.
stop:
  gap: null  # absolute; 0 never stops on it. Particle methods compare it with the gradient norm
  iterations: null
  seconds: null
  objective_calls: null

seed: 0  # the one source of randomness
plots: true  # false skips pictures and HTML; `fwcli report` can draw them later
diagnostics: true  # where h is estimated and an exact one exists, trace exact_gap, off the clock
start: null  # an atoms.csv, or a run folder, to start from

hydra:
  run:
    dir: ""  # empty takes the next version in outputs/<problem>-<algo>
  sweep:
    dir: ""  # empty takes run.dir, or else the next version in outputs/<problem>-sweep
    subdir: ${hydra.job.num}  # each job's folder within that
  output_subdir: null  # a folder within the run's for Hydra's own record, such as .hydra
  job:
    chdir: false  # true calls the objective from within the run's folder
