_summary_: P-means, the least total distance to responders placed by a Poisson process
_target_: fwcli.problems.response.pmeans:PMeansSettings
_stop_:
  sliding: {gap: 1.0e-3, iterations: 100}
  fcfw: {gap: 1.0e-3}
