_summary_: wfw on the student-teacher problem; figure 3 of Kent, Blanchet, Li and Glynn
problem: student_teacher
# The paper's λ = 0.05/δ is for its witness function, which is half our h.
algo: {name: wfw, batch: 100, strategy: uniform, radius: 0.5, scale: 0.1, exponent: 1}
stop: {iterations: 210}
hydra:
  sweeper:
    params:
      seed: range(10)
