_summary_: Gaussian deconvolution as entropic optimal transport to the observations
_target_: fwcli.problems.matching.entropic:EntropicSettings

data: null  # a table; null simulates one
sheet: null  # which of the tables in a workbook, R file or zip archive
columns: null  # the coordinates; null takes every number column with no other use
weight_column: null  # how much each row counts
bounds: null  # [low, high], or a pair per coordinate; null is the points' bounding box
n: 50  # rows to simulate
dim: 2  # of simulated data
clusters: 4  # in simulated data
sigma: 1.0  # the noise's standard deviation
