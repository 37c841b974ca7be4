_summary_: the distribution of rates behind Poisson counts
_target_: fwcli.problems.mixtures.poisson:PoissonSettings

data: null  # a table; null simulates one
sheet: null  # which of the tables in a workbook, R file or zip archive
columns: null  # the counts
weight_column: null  # how much each row counts
bounds: null  # [low, high] for the rate; null follows the data
n: 1500  # rows to simulate
level: 0.95  # of the credible intervals
posterior_format: csv  # or parquet
null_value: 0.0  # the local false sign rate is about the side of this value
proof_budget: null  # the most likelihood evaluations that the proof may take
exposure_column: null  # a row's mean is its exposure times its rate
