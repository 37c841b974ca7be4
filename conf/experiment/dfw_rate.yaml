_summary_: dFW with the step 2/(k + 2) on P-means; Theorem 1
problem: {name: pmeans, data: demands.csv, responders: 0.25}
# On a line, h is concave between demand points. This mesh holds them all, and so the optimum.
lmo: {name: grid, points: 101, refine: false}
algo: {name: dfw, offset: 0}
stop: {gap: 0, iterations: 2000}
