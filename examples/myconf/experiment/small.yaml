# @package _global_
defaults:
  - override /estimator: lean
  - override /hydra/launcher: joblib
problem: {n: 200}
stop: {iterations: 10}
