_summary_: derivative-free FCFW on a Gaussian in 10 dimensions, with the optimum beside it
problem: {name: deconv, truth: gaussian, dim: 10, n: 50}
stop: {objective_calls: 200000}
hydra:
  sweeper:
    params:
      algo: dffcfw,sliding
      estimator: paper,refined
