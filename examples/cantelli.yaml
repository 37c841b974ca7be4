# The greatest chance that X >= 2, given mean 0 and variance 1: one in five.
problem:
  name: moments
  objective: -E[x >= 2]
  constraints:
    - E[x] = 0
    - E[x^2] = 1
  bounds: [-inf, inf]
stop: {gap: 1.0e-8}
