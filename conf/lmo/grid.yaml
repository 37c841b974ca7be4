_summary_: scan a mesh, then descend from its local minima
_target_: fwcli.lmo.grid:Grid

points: 4096  # in the whole mesh, which has at least the corners
refine: true  # false keeps the new atoms on the mesh
