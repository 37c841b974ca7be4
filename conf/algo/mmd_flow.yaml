_summary_: baseline; gradient flow of particles, with noise injection
_parts_:
  influence: fwcli.influence.minibatch:Minibatch
  lmo: fwcli.lmo.flows:NoisyGradient
  update: fwcli.updates.particles:Particles
_stop_: {gap: 1.0e-5, iterations: 500}
