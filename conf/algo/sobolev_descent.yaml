_summary_: baseline; particles follow the regularised Sobolev critic
_parts_:
  influence: fwcli.influence.minibatch:Minibatch
  lmo: fwcli.lmo.flows:SobolevCritic
  update: fwcli.updates.particles:Particles
_stop_: {gap: 1.0e-5, iterations: 100}
