# How many exponential decays are in this signal, and at what rates?
problem:
  name: spikes
  data: decays.csv
  columns: signal
  kernel: exp(-rate*time)
  parameters: {rate: [0.05, 20]}
  penalty: 0
