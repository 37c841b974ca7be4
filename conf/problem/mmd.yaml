_summary_: squared maximum mean discrepancy to a sample; makes weighted coresets
_target_: fwcli.problems.matching.mmd:DiscrepancySettings
_stop_:
  sliding: {gap: 1.0e-5}
  fcfw: {gap: 1.0e-5}
