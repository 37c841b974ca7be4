_summary_: P-means, the least total distance to responders placed by a Poisson process
_target_: fwcli.problems.response.pmeans:PMeansSettings
_stop_:
  sliding: {gap: 1.0e-3, iterations: 100}
  fcfw: {gap: 1.0e-3}

data: null  # a table of demand points; null simulates a town
sheet: null  # which of the tables in a workbook, R file or zip archive
columns: null  # the coordinates; null takes every number column with no other use
weight_column: null  # how much each row counts
bounds: null  # [low, high], or a pair per coordinate; null is the points' bounding box
responders: 1.0  # the mean of their Poisson number
