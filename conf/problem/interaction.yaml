_summary_: a non-convex pairwise energy; the gap shows stationarity only
_target_: fwcli.problems.interaction:InteractionSettings

repulsion: 1.0  # W(r) has the term +repulsion·exp(−r²/(2·range²))
repulsion_range: 0.4  # that range
attraction: 1.0  # and the like term with a minus sign
attraction_range: 1.0  # its range
bounds: [-2.0, 2.0]  # [low, high], or a pair per coordinate
