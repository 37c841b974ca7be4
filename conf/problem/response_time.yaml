_summary_: place one vehicle for the least mean cost of a response
_target_: fwcli.problems.response.travel:ResponseTimeSettings

data: null  # a table of incidents; null simulates a town
sheet: null  # which of the tables in a workbook, R file or zip archive
columns: null  # the coordinates; null takes every number column with no other use
weight_column: null  # how much each row counts
bounds: null  # [low, high], or a pair per coordinate; null is the points' bounding box
power: 1.0  # of the distance, from 1 to 20; 1 gives the median of the incidents, and 2 their mean
