_summary_: derivative-free FCFW on three atoms, with each estimator
problem: {name: deconv, truth: three_atoms, n: 1500}
algo: dffcfw
stop: {iterations: 40}
hydra:
  sweeper:
    params:
      estimator: paper,refined
