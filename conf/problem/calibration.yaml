_summary_: match the expected value of a formula to a target
_target_: fwcli.problems.calibration:CalibrationSettings

cost: x*sin(x)  # a formula in x, or in x1, x2, …
target: 1.0  # the value that its expectation should have
bounds: [0.0, 6.0]  # [low, high], or a pair per coordinate
