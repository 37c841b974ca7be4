_summary_: stochastic Frank-Wolfe with one step length and one sample size
_parts_:
  influence: fwcli.influence.sampled:FixedSample
  lmo: lmo
  update: fwcli.updates.fixed:FixedStep
_stop_: {gap: 1.0e-8, iterations: 500}

confidence: 0.95  # the level of the closing interval for J
interval_samples: 10000  # fresh draws for that interval; 0 for none
m: 1000  # draws per iteration; horizon means T = stop.iterations
slack: 0.0  # the atom added has a sampled h within this of the least
iterate: last  # which one is returned: last or random
step: 0.01  # η; horizon means step_scale/√T
step_scale: 1.0  # for step: horizon
