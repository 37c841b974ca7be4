_summary_: Frank-Wolfe with equal weights on the points found
_parts_:
  influence: fwcli.plugin:Exact
  lmo: lmo
  update: fwcli_example.parts:Averaging
_stop_: {gap: 1.0e-8, iterations: 200}
