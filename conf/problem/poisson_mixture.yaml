_summary_: the distribution of rates behind Poisson counts
_target_: fwcli.problems.mixtures.poisson:PoissonSettings
