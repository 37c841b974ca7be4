_summary_: FCFW on a Gaussian in 10 dimensions; figure 2 of Yu, Henderson and Pasupathy (2024)
problem: {name: deconv, truth: gaussian, dim: 10, n: 1500}
algo: fcfw
stop: {gap: 1.0e-10, iterations: 4000}
hydra:
  sweeper:
    params:
      seed: range(10)
