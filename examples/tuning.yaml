# How many differences should an iteration take, if a run may call J 3,000 times?
# Needs the extra `optuna`. Run it with: fwcli run examples/tuning.yaml
defaults:
  - override /hydra/sweeper: optuna
problem: {name: deconv, n: 200}
algo: dffcfw
estimator: paper
stop: {gap: 0, objective_calls: 3000}
hydra:
  sweeper:
    n_trials: 14
    sampler: {seed: 0}
    params:
      estimator.m: tag(log, int(interval(5, 1000)))
