_summary_: fully corrective Frank-Wolfe; one new atom, then every weight re-fitted
_parts_:
  influence: fwcli.influence.exact:Exact
  lmo: lmo
  update: fwcli.updates.corrective:Corrective
_stop_: {gap: 1.0e-8, iterations: 1000}
