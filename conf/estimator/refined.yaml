_summary_: a least-squares expansion of h, with its minima refined by direct differences
_target_: fwcli.influence.refined:Refined
