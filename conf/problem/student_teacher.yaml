_summary_: a mixture of small ReLU networks that learns a teacher's outputs
_target_: fwcli.problems.student_teacher:StudentTeacherSettings
_algo_: wfw
_stop_:
  wfw: {iterations: 40}
  mmd_flow: {iterations: 80}
  sobolev_descent: {iterations: 30}

data: null  # a table; null simulates one
sheet: null  # which of the tables in a workbook, R file or zip archive
columns: null  # the inputs
weight_column: null  # how much each row counts
bounds: null  # on a network's parameters
response_column: null  # what to predict; null takes a random teacher's outputs
n: 1000  # rows to simulate
dim: 50  # of simulated inputs
hidden: 3  # units in each small network
