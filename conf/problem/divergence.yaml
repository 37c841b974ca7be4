_summary_: an f-divergence, KL by default, between the smoothed measure and a smoothed sample
_target_: fwcli.problems.matching.divergence:DivergenceSettings

data: null  # a table; null simulates one
sheet: null  # which of the tables in a workbook, R file or zip archive
columns: null  # the coordinates; null takes every number column with no other use
weight_column: null  # how much each row counts
bounds: null  # [low, high], or a pair per coordinate; null is the points' bounding box
n: 200  # rows to simulate
dim: 1  # of simulated data
clusters: 4  # in simulated data
f: kl  # kl, reverse_kl, hellinger or chi_squared
bandwidth: null  # of the Gaussian kernel; null is Scott's rule, with a robust scale
