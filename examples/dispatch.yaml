problem:
  name: custom
  objective: dispatch.py:response_time
  bounds: [[0, 10], [0, 10]]
stop: {objective_calls: 4000}
