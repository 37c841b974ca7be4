_summary_: stochastic Frank-Wolfe with one step length and one sample size
_parts_:
  influence: fwcli.influence.sampled:FixedSample
  lmo: lmo
  update: fwcli.updates.fixed:FixedStep
_stop_: {gap: 1.0e-8, iterations: 500}
