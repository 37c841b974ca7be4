_summary_: deterministic Frank-Wolfe; a convex step towards the minimiser of h
_parts_:
  influence: fwcli.influence.exact:Exact
  lmo: lmo
  update: fwcli.updates.step:ConvexStep
_stop_: {gap: 1.0e-8, iterations: 1000}

step: harmonic  # harmonic, line_search, or a fixed η
offset: 1.0  # harmonic is η = 2/(k + 2 + offset); at 0, the first step discards the start
