problem:
  name: mixture
  data: drug.csv
  group_column: subject
  parameters: {ka: [0.5, 5], ke: [0.01, 1]}
  log_likelihood: >
    -((level - dose*ka/(ka - ke)*(exp(-ke*time) - exp(-ka*time)))/0.5)^2/2
    - log(0.5*sqrt(2*pi))
