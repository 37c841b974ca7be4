_summary_: where cardiac-arrest volunteers save the most lives
_target_: fwcli.problems.response.volunteers:VolunteersSettings
_stop_:
  sliding: {gap: 1.0e-4, iterations: 100}
  fcfw: {gap: 1.0e-4}

data: null  # a table of calls, with coordinates in km; null simulates a town
sheet: null  # which of the tables in a workbook, R file or zip archive
columns: null  # the coordinates; null takes every number column with no other use
weight_column: null  # how much each row counts
bounds: null  # [low, high], or a pair per coordinate; null is the points' bounding box
volunteers: 200.0  # the mean number available at the time of a call
speed: 6.0  # km/h
delay: 3.0  # minutes from the collapse until volunteers set off
ambulance: 12.0  # minutes until the ambulance arrives
