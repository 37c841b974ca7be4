_summary_: wfw on squared means with known Łojasiewicz exponents; Theorem 1 of Kent, Blanchet, Li and Glynn
problem: {name: calibration, target: 0, bounds: [[-2, 2], [-2, 2]]}
algo: {name: wfw, particles: 20, centre: 0.5, spread: 0.1}
stop: {gap: 0, iterations: 1000}
hydra:
  sweeper:
    params:
      problem.cost: [x1, x1^2 + x2^2, (x1^2 + x2^2)^2]
