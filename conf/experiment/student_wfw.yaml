_summary_: wfw on the student-teacher problem; figure 3 of Kent, Blanchet, Li and Glynn
problem: student_teacher
algo: {name: wfw, batch: 100, strategy: uniform, radius: 0.5, scale: 0.05, exponent: 1}
stop: {iterations: 520}
hydra:
  sweeper:
    params:
      seed: range(3)
