_summary_: baseline; gradient flow of particles, with noise injection
_parts_:
  influence: fwcli.influence.minibatch:Minibatch
  lmo: fwcli.lmo.flows:NoisyGradient
  update: fwcli.updates.particles:Particles
_stop_: {gap: 1.0e-5, iterations: 500}

batch: null  # draws per iteration; null takes the whole problem
step: null  # null follows the curvature met on the way
noise: null  # its standard deviation at the start; null is a tenth of the particles' spread
half_life: 10  # iterations between halvings of the noise
particles: 200  # how many
centre: null  # of a Gaussian start; 0 if only spread is set
spread: null  # of that start; 1 if only centre is set
