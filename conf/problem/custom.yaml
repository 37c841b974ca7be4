_summary_: your own objective, as a Python function or a program; give h to use any algorithm
_target_: fwcli.problems.custom:CustomSettings
# Each draw is a call of the user's code, so the algorithms that sample stop sooner than elsewhere.
_stop_:
  sfw: {iterations: 40}
  fcsfw: {iterations: 15}
  sfw_fixed: {iterations: 200}

objective: null  # file.py:function or module:function
influence: null  # its influence function, named in the same way; with `seed`, a sampling oracle
gradient: null  # the gradient of that in x; null takes differences of it
autodiff: null  # torch or jax, if the objective is written in it; that gives both of the above
command: null  # a program and its arguments, in place of objective
bounds: null  # [low, high], or a pair per coordinate
dim: null  # coordinates that share one pair of bounds; with no bounds, the domain is unbounded
convex: true  # if false, the gap shows stationarity only
batch: false  # whether the function takes lists of atoms and of weights
workers: 1  # processes that share independent calls
scheduler: null  # a Dask scheduler's address or scheduler file; its workers then make the calls
replications: null  # fixed seeds averaged in each value of a random J; null draws fresh ones
timeout: null  # seconds per call; null is 600 for a program, and no limit for a function
constraints: null  # such as ['E[x^2] <= 1', 'limits.py:cost <= 3']
tolerance: 1.0e-6  # the violation of them allowed
region: null  # where atoms may lie, such as x1^2 + x2^2 <= 1; a list must all hold
integers: null  # the coordinates that are whole numbers, such as [x]
define: null  # formulas by name, for the constraints and the region to use
