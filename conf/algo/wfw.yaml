_summary_: Wasserstein Frank-Wolfe; particles move to the best measure in a Wasserstein ball
_parts_:
  influence: fwcli.influence.minibatch:Minibatch
  lmo: fwcli.lmo.wasserstein:WassersteinBall
  update: fwcli.updates.particles:TrustedParticles
_stop_: {gap: 1.0e-5, iterations: 200}
