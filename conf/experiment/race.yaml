_summary_: four algorithms on the same three data sets
problem: deconv
stop: {iterations: 60}
hydra:
  sweeper:
    params:
      algo: dfw,sfw,fcfw,sliding
      seed: 0,1,2
