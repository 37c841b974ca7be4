_summary_: your own objective, as a Python function or a program; give h to use any algorithm
_target_: fwcli.problems.custom:CustomSettings
