_summary_: sFW with a fixed step and sample size; Corollary 1
problem: {name: pmeans, data: demands.csv, responders: 0.25}
# On a line, h is concave between demand points. This mesh holds them all, and so the optimum.
lmo: {name: grid, points: 101, refine: false}
algo: {name: sfw_fixed, interval_samples: 0}
stop: {gap: 0, iterations: 480}  # by the last quarter, even the least step has stopped falling
start: poor_start.csv  # all the mass at one end, so that there is a long way to fall
diagnostics: false
hydra:
  sweeper:
    params:
      # m = 1/step², in proportion to the corollary's least sample size
      algo:
        - {step: 0.2, m: 25}
        - {step: 0.1, m: 100}
        - {step: 0.05, m: 400}
        - {step: 0.025, m: 1600}
        - {step: 0.025, m: 1}  # far too few
      seed: range(10)
