_summary_: the paper's equation (14); a Monte Carlo expansion of forward differences
_target_: fwcli.influence.paper:Paper
