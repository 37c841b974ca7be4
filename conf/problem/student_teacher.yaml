_summary_: a mixture of small ReLU networks that learns a teacher's outputs
_target_: fwcli.problems.student_teacher:StudentTeacherSettings
_algo_: wfw
_stop_:
  wfw: {iterations: 40}
  mmd_flow: {iterations: 80}
  sobolev_descent: {iterations: 30}
