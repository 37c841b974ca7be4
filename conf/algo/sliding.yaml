_summary_: FCFW that adds every local minimum, moves atoms and merges them
_parts_:
  influence: fwcli.influence.exact:Exact
  lmo: lmo
  update: fwcli.updates.sliding:Sliding
_stop_: {gap: 1.0e-8, iterations: 500}
