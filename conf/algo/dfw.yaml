_summary_: deterministic Frank-Wolfe; a convex step towards the minimiser of h
_parts_:
  influence: fwcli.influence.exact:Exact
  lmo: lmo
  update: fwcli.updates.step:ConvexStep
_stop_: {gap: 1.0e-8, iterations: 1000}
