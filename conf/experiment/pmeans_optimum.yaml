_summary_: the optimum of the P-means instance on which the theorems are checked
problem: {name: pmeans, data: demands.csv, responders: 4}
algo: fcfw
stop: {gap: 1.0e-12}
