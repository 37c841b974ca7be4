# Spectral lines of a known shape on a flat background. Two overlap, and one is an absorption.
problem:
  name: spikes
  data: lines.csv
  columns: intensity
  kernel: 1/(1 + ((wavelength - centre)/1.5)^2)
  parameters: {centre: [500, 560]}
  signed: true
  baseline: true
  noise: 0.05
