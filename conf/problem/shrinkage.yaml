_summary_: estimates shrunk under a fitted prior, with intervals and discoveries or a ranking
_target_: fwcli.problems.shrinkage.settings:ShrinkageSettings

data: null  # a table; null simulates one
sheet: null  # which of the tables in a workbook, R file or zip archive
columns: null  # the estimates
weight_column: null  # how many rows each row stands for

sigma: null  # the standard error of all rows; 1 if no noise is given
se_columns: null  # or each row's standard error
variance_columns: null  # or its square
statistic_columns: null  # or a t or z statistic: the estimate over its standard error
p_columns: null  # or a two-sided p-value
log_p_columns: null  # or -log10 of such p-values
interval_columns: null  # or the lower and upper end of a confidence interval
interval_level: 0.95  # of those intervals
ratios: false  # the estimates and intervals are odds or hazard ratios, so their logs are fitted
df: null  # degrees of freedom of t noise; null is normal noise
df_column: null  # or each row's own
variance_df: null  # or the errors are raw sample estimates, on so many degrees of freedom
variance_df_column: null  # or on each row's own

prior: adaptive  # or normal, smooth, scale_mixture, unimodal, symmetric_unimodal
null_value: 0.0  # where the prior has its point mass: a number, estimate, or none for a ranking
null_rows: 9.0  # the pull towards the null, as rows known to lie there; 0 is maximum likelihood
bounds: null  # [low, high] for the locations of adaptive or smooth, or the ends of unimodal
covariates: null  # columns or formulas, such as log(se), that move the prior's mean and log scale
mean_covariates: null  # those that move only its mean
scale_covariates: null  # or only its log scale

level: 0.95  # of the credible intervals
threshold: 0.0  # discoveries are effects surely further than this from the null
average_column: null  # the horizontal axis of an MA plot; null takes baseMean, AveExpr or logCPM
posterior_format: csv  # or parquet
proof_budget: null  # the most likelihood evaluations that the proof may take
n: 1500  # rows to simulate
