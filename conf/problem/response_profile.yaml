_summary_: place one vehicle so that response times follow a target distribution
_target_: fwcli.problems.response.profile:ResponseProfileSettings
_stop_:
  sliding: {gap: 1.0e-5, iterations: 50}
  fcfw: {gap: 1.0e-5}
