_summary_: the paper's estimator on schedules that meet condition (21), and on fixed ones; DF Theorem 2
problem: {name: pmeans, data: demands.csv, responders: 4}
algo: dffcfw
estimator: paper
stop: {gap: 0, iterations: 14}
hydra:
  sweeper:
    params:
      estimator.schedule: theorem,fixed
      seed: range(3)
