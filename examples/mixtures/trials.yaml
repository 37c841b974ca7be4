problem:
  name: mixture
  data: trials.csv
  group_column: centre
  parameters: {a: [-4, 0]}
  shared: {b: [-2, 2]}
  define: {risk: logistic(a + b*treated)}
  model: deaths ~ binomial(patients, risk)
  quantities: {high: "E[a > -2]"}
