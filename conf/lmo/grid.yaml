_summary_: scan a mesh, then descend from its local minima
_target_: fwcli.lmo.grid:Grid
