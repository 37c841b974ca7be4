_summary_: squared maximum mean discrepancy to a sample; makes weighted coresets
_target_: fwcli.problems.matching.mmd:DiscrepancySettings
