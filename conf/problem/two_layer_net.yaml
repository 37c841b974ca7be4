_summary_: regression by a network with one hidden layer of any width
_target_: fwcli.problems.two_layer_net:TwoLayerNetSettings
_stop_:
  sliding: {gap: 1.0e-4, iterations: 100}

data: null  # a table; null simulates a noisy sine
sheet: null  # which of the tables in a workbook, R file or zip archive
columns: null  # the inputs
weight_column: null  # how much each row counts
bounds: null  # on a unit's amplitude, slopes and bias
response_column: null  # what to predict
activation: tanh  # tanh or relu
