_summary_: a non-convex pairwise energy; the gap shows stationarity only
_target_: fwcli.problems.interaction:InteractionSettings
