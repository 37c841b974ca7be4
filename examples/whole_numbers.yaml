# The least fourth moment of a count from 0 to 10, given its first two.
problem:
  name: moments
  objective: E[x^4]
  constraints:
    - E[x] = 3.5
    - E[x^2] = 13
  bounds: [0, 10]
  integers: [x]
stop: {gap: 1.0e-8}
