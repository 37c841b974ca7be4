_summary_: Wasserstein Frank-Wolfe; particles move to the best measure in a Wasserstein ball
_parts_:
  influence: fwcli.influence.minibatch:Minibatch
  lmo: fwcli.lmo.wasserstein:WassersteinBall
  update: fwcli.updates.particles:TrustedParticles
_stop_: {gap: 1.0e-5, iterations: 200}

batch: null  # draws per iteration; null takes the whole problem
strategy: bisection  # bisection finds the λ whose move just fits the ball; uniform fixes λ
radius: null  # the ball's largest radius; null is no limit, and 0.5 for uniform
scale: 0.5  # for uniform, λ = scale/radius^exponent
exponent: 0.5  # in that formula
tolerance: 0.1  # relative, of the ball's duality gap and of each proximal step
inner_steps: 3  # the most gradient evaluations in one proximal solve
particles: 200  # how many
centre: null  # of a Gaussian start; 0 if only spread is set
spread: null  # of that start; 1 if only centre is set
