_summary_: descend from random points and from the atoms
_target_: fwcli.lmo.multistart:Multistart
