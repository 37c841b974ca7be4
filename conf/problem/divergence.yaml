_summary_: an f-divergence, KL by default, between the smoothed measure and a smoothed sample
_target_: fwcli.problems.matching.divergence:DivergenceSettings
