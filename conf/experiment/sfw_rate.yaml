_summary_: sFW with growing samples, and with single draws; Theorems 2 and 3
problem: {name: pmeans, data: demands.csv, responders: 0.25}
# On a line, h is concave between demand points. This mesh holds them all, and so the optimum.
lmo: {name: grid, points: 101, refine: false}
algo: {name: sfw, offset: 0, interval_samples: 0}
stop: {gap: 0, iterations: 300}
diagnostics: false
hydra:
  sweeper:
    params:
      algo.m.power: 2,0
      seed: range(10)
