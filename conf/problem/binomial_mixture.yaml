_summary_: the distribution of probabilities behind binomial counts
_target_: fwcli.problems.mixtures.binomial:BinomialSettings
