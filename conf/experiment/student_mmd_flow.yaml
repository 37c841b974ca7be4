_summary_: MMD flow on the student-teacher problem; figure 3 of Kent, Blanchet, Li and Glynn
problem: student_teacher
algo: {name: mmd_flow, batch: 100, step: 0.1, noise: 1, half_life: 300}
stop: {iterations: 1500}
hydra:
  sweeper:
    params:
      seed: range(3)
