_summary_: the problem's own search; else a mesh up to three dimensions and multistart above
_target_: fwcli.lmo.auto:Auto
