_summary_: any objective under constraints on expectations; problem.base.name wraps another problem
_target_: fwcli.problems.moments.problem:MomentsSettings

constraints: [x = 0.5, x^2 = 0.3]  # comparisons of expectations, with =, <= or >=
base: null  # another problem that gives J and the domain: its name and settings
objective: null  # or J is a formula of expectations, or file.py:function; x^3 if nothing sets J
entropy_bandwidth: null  # or J is minus the entropy after smoothing by this much
bounds: null  # the domain, without a base; null is [0, 1]; an end may be inf
integers: null  # the coordinates that are whole numbers, such as [x]
region: null  # where atoms may lie, such as x1^2 + x2^2 <= 1
tolerance: 1.0e-8  # the violation allowed
define: null  # formulas by name, for the others to use, as in {variance: 'E[x^2] - E[x]^2'}
