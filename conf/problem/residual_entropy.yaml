_summary_: the greatest cumulative residual entropy on an interval
_target_: fwcli.problems.residual_entropy:ResidualEntropySettings
