_summary_: any objective under constraints on expectations; problem.base.name wraps another problem
_target_: fwcli.problems.moments.problem:MomentsSettings
