_summary_: fully corrective stochastic Frank-Wolfe; the weights are re-fitted to each sample
_parts_:
  influence: fwcli.influence.sampled:Sampled
  lmo: lmo
  update: fwcli.updates.corrective:Corrective
_stop_: {gap: 1.0e-8, iterations: 100}
