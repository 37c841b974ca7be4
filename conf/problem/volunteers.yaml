_summary_: where cardiac-arrest volunteers save the most lives
_target_: fwcli.problems.response.volunteers:VolunteersSettings
_stop_:
  sliding: {gap: 1.0e-4, iterations: 100}
  fcfw: {gap: 1.0e-4}
