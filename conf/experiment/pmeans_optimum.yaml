_summary_: the optimum of the P-means instances on which the theorems are checked
problem: {name: pmeans, data: demands.csv, responders: 0.25}
algo: fcfw
stop: {gap: 1.0e-12}
