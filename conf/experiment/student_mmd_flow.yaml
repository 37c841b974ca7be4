_summary_: MMD flow on the student-teacher problem; figure 3 of Kent, Blanchet, Li and Glynn
problem: student_teacher
# A step of 0.1 along the witness function, which is half our h.
algo: {name: mmd_flow, batch: 100, step: 0.05, noise: 1, half_life: 300}
stop: {iterations: 600}
hydra:
  sweeper:
    params:
      seed: range(10)
