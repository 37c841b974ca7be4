problem:
  name: mixture
  data: samples.csv
  parameters: {centre: [-5, 10], v: [0.01, 100]}
  log_likelihood: >
    -m*(mean - centre)^2/(2*v) - log(2*pi*v/m)/2
    + (m - 1)/2*log((m - 1)*var/(2*v)) - (m - 1)*var/(2*v) - lgamma((m - 1)/2) - log(var)
