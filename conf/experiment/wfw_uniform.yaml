_summary_: wfw with a uniform lambda in 64 dimensions; figure 2 of Kent, Blanchet, Li and Glynn
problem: {name: entropic_deconv, dim: 64, clusters: 7, sigma: 0.6324555320336759}
algo: {name: wfw, spread: 1, radius: 0.5, strategy: uniform}
stop: {iterations: 40}
hydra:
  sweeper:
    params:
      seed: range(10)
