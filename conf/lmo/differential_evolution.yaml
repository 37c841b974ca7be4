_summary_: SciPy's differential evolution, then local descent
_target_: fwcli.lmo.global_search:DifferentialEvolution
