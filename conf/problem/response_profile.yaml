_summary_: place one vehicle so that response times follow a target distribution
_target_: fwcli.problems.response.profile:ResponseProfileSettings
_stop_:
  sliding: {gap: 1.0e-5, iterations: 50}
  fcfw: {gap: 1.0e-5}

data: null  # a table of incidents; null takes a built-in case
sheet: null  # which of the tables in a workbook, R file or zip archive
columns: null  # the coordinates; null takes every number column with no other use
weight_column: null  # how much each row counts
bounds: null  # [low, high], or a pair per coordinate; null is the points' bounding box
speed: 1.0  # distance per unit of time
times: [0.0, 0.5]  # the target: within these times, linearly in between,
shares: [0.0, 1.0]  # these shares of the incidents are reached
