_summary_: n steps of sFW, then J from n fresh draws, many times over; Theorem 4
problem: {name: pmeans, data: demands.csv, responders: 4}
# On a line, h is concave between demand points. This mesh holds them all, and so the optimum.
lmo: {name: grid, points: 101, refine: false}
algo: {name: sfw, offset: 0, interval_samples: 160}
stop: {gap: 0, iterations: 160}
diagnostics: false
hydra:
  sweeper:
    params:
      seed: range(300)
