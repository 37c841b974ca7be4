_summary_: derivative-free FCFW; it sees values of J and nothing else
_parts_:
  influence: estimator
  lmo: lmo
  update: fwcli.updates.blind.update:BlindCorrective
# With no stop.gap, the estimator sets one in proportion to the variation of J.
_stop_: {iterations: 200, objective_calls: 200000}

slide: null  # whether atoms also move and merge; null is true for estimator=refined only
