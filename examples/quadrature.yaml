problem:
  name: custom
  objective: quadrature.py:objective
  influence: quadrature.py:influence
  bounds: [0, 1]
stop: {iterations: 12}
