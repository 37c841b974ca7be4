# Point sources in an image of 24 by 24 pixels, each blurred by the same known spread.
problem:
  name: spikes
  data: stars.csv
  columns: brightness
  kernel: exp(-((column - x)^2 + (line - y)^2)/(2*1.5^2))
  parameters: {x: [0, 23], y: [0, 23]}
  noise: 0.03
