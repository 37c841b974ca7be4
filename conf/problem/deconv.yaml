_summary_: the distribution behind observations with Gaussian noise
_target_: fwcli.problems.mixtures.deconv:DeconvSettings

data: null  # a table; null simulates one
sheet: null  # which of the tables in a workbook, R file or zip archive
columns: null  # the coordinates; null takes every number column with no other use
weight_column: null  # how much each row counts
bounds: null  # [low, high], or a pair per coordinate; null is the points' bounding box
n: 1500  # rows to simulate
level: 0.95  # of the credible intervals
posterior_format: csv  # or parquet
null_value: 0.0  # the local false sign rate is about the side of this value
proof_budget: null  # the most likelihood evaluations that the proof may take
sigma: null  # the noise's standard deviation, or one per coordinate; 1 if no noise is given
se_columns: null  # standard errors: one per coordinate, or one for all
variance_columns: null  # or their squares
statistic_columns: null  # or t or z statistics: the estimates over their standard errors
p_columns: null  # or two-sided p-values
log_p_columns: null  # or -log10 of such p-values
interval_columns: null  # or the lower and upper end of a confidence interval, for each coordinate
interval_level: 0.95  # of those intervals
ratios: false  # the estimates and intervals are odds or hazard ratios, so their logs are fitted
covariance_columns: null  # the upper triangle by rows: s11, s12, s22
truth: three_atoms  # what is simulated: three_atoms or gaussian
dim: 1  # of simulated data
