_summary_: sFW with step 1/sqrt(T) and T samples on a non-convex energy; Theorem 5
problem: interaction
algo: {name: sfw_fixed, step: horizon, m: horizon, iterate: random, interval_samples: 0}
stop: {gap: 0}
hydra:
  sweeper:
    params:
      stop.iterations: 4,16,64,256
      seed: range(5)
