_summary_: descend from random points and from the atoms
_target_: fwcli.lmo.multistart:Multistart

points: 1024  # random points at which h is evaluated
starts: 64  # descents from those points, and at most as many from atoms
