_summary_: stochastic Frank-Wolfe; a convex step on samples of growing size
_parts_:
  influence: fwcli.influence.sampled:Sampled
  lmo: lmo
  update: fwcli.updates.step:ConvexStep
_stop_: {gap: 1.0e-8, iterations: 300}

confidence: 0.95  # the level of the closing interval for J
interval_samples: 10000  # fresh draws for that interval; 0 for none
m:  # draws at iteration k: scale·(k + offset)^power, held at cap; or one number
  scale: 1.0
  power: 2.0
  offset: 2.0
  cap: null
step: harmonic  # harmonic, line_search, or a fixed η
offset: 1.0  # harmonic is η = 2/(k + 2 + offset); at 0, the first step discards the start
