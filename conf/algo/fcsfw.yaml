_summary_: fully corrective stochastic Frank-Wolfe; the weights are re-fitted to each sample
_parts_:
  influence: fwcli.influence.sampled:Sampled
  lmo: lmo
  update: fwcli.updates.corrective:Corrective
_stop_: {gap: 1.0e-8, iterations: 100}

confidence: 0.95  # the level of the closing interval for J
interval_samples: 10000  # fresh draws for that interval; 0 for none
m:  # draws at iteration k: scale·(k + offset)^power, held at cap; or one number
  scale: 1.0
  power: 2.0
  offset: 2.0
  cap: null
