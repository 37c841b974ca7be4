_summary_: wfw on a mixture in the plane, from far away; figure 1 of Kent, Blanchet, Li and Glynn
problem:
  name: entropic_deconv
  sigma: 0.6324555320336759
  bounds: [[-.inf, .inf], [-.inf, .inf]]
algo: {name: wfw, centre: 10, spread: 0.6324555320336759, radius: 1, tolerance: 1.0e-3}
seed: 6
hydra:
  sweeper:
    params:
      stop.iterations: 0,5,10,14,20,100
