# The worst expected shortage with a stock of 120, if demand has mean 100 and deviation 30.
problem:
  name: moments
  objective: -E[max(x - 120, 0)]
  constraints:
    - E[x] = 100
    - E[x^2] - E[x]^2 = 30^2
  bounds: [0, inf]
stop: {gap: 1.0e-8}
