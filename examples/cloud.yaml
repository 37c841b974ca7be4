problem:
  name: custom
  objective: cloud.py:energy
  autodiff: torch
  dim: 20
algo: {name: wfw, particles: 100}
stop: {iterations: 40}
