_summary_: SciPy's differential evolution, then local descent
_target_: fwcli.lmo.global_search:DifferentialEvolution

population: 30  # members per dimension
generations: 40  # the most
