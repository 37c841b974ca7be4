_summary_: stochastic Frank-Wolfe; a convex step on samples of growing size
_parts_:
  influence: fwcli.influence.sampled:Sampled
  lmo: lmo
  update: fwcli.updates.step:ConvexStep
_stop_: {gap: 1.0e-8, iterations: 300}
