_summary_: Sobolev descent on the student-teacher problem; figure 3 of Kent, Blanchet, Li and Glynn
problem: student_teacher
algo: {name: sobolev_descent, batch: 100, step: 0.1, regularization: 0.01}
stop: {iterations: 600}
hydra:
  sweeper:
    params:
      seed: range(10)
