problem:
  name: mixture
  data: catches.csv
  weight_column: species
  parameters: {rate: [0.0001, 100]}
  log_likelihood: times*log(rate) - lgamma(times + 1) - log(expm1(rate))
