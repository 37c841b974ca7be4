_summary_: match the expected value of a formula to a target
_target_: fwcli.problems.calibration:CalibrationSettings
