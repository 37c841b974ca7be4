_summary_: the distribution of greatest variance on an interval
_target_: fwcli_example.spread:SpreadSettings
