problem:
  name: mixture
  data: lines.csv
  parameters: {intercept: [-3, 3], slope: [-4, 4]}
  likelihood: exp(-((y - intercept - slope*x)/0.25)^2/2)/(0.25*sqrt(2*pi))
