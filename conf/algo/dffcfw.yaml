_summary_: derivative-free FCFW; it sees values of J and nothing else
_parts_:
  influence: estimator
  lmo: lmo
  update: fwcli.updates.blind.update:BlindCorrective
_stop_: {gap: 1.0e-7, iterations: 200, objective_calls: 200000}
