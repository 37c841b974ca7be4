_summary_: squared maximum mean discrepancy to a sample; makes weighted coresets
_target_: fwcli.problems.matching.mmd:DiscrepancySettings
_stop_:
  sliding: {gap: 1.0e-5}
  fcfw: {gap: 1.0e-5}

data: null  # a table; null simulates one
sheet: null  # which of the tables in a workbook, R file or zip archive
columns: null  # the coordinates; null takes every number column with no other use
weight_column: null  # how much each row counts
bounds: null  # [low, high], or a pair per coordinate; null is the points' bounding box
n: 500  # rows to simulate
dim: 2  # of simulated data
clusters: 4  # in simulated data
bandwidth: null  # of the Gaussian kernel; null is each column's scale × √(dim/2)
