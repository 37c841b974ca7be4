_summary_: baseline; particles follow the regularised Sobolev critic
_parts_:
  influence: fwcli.influence.minibatch:Minibatch
  lmo: fwcli.lmo.flows:SobolevCritic
  update: fwcli.updates.particles:Particles
_stop_: {gap: 1.0e-5, iterations: 100}

batch: null  # draws per iteration; null takes the whole problem
step: null  # null follows the curvature met on the way
regularization: null  # smaller is closer to a Newton step; null is scaled to the first gradient
particles: 200  # how many
centre: null  # of a Gaussian start; 0 if only spread is set
spread: null  # of that start; 1 if only centre is set
