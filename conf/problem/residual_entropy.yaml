_summary_: the greatest cumulative residual entropy on an interval
_target_: fwcli.problems.residual_entropy:ResidualEntropySettings

bounds: [0.0, 1.0]  # the interval
