_summary_: optimal experimental design from a formula, with an efficiency bound
_target_: fwcli.problems.design.settings:DesignSettings
_stop_:
  sliding: {iterations: 200}
