_summary_: the best of some uniform points
_target_: fwcli_example.parts:RandomSearch
