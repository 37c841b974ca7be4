_summary_: a proved bound on min h at every iteration (mixtures in one or two dimensions)
_target_: fwcli.lmo.branch_and_bound:BranchAndBound
