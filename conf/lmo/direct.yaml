_summary_: SciPy's DIRECT, then local descent
_target_: fwcli.lmo.global_search:Direct

evaluations: 500  # of h, per dimension
