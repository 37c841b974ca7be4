problem:
  name: mixture
  data: drug.csv
  group_column: subject
  parameters: {ka: [0.5, 5], most: [0.5, 20]}
  function: saturable.py:log_likelihood
