_summary_: regression by a network with one hidden layer of any width
_target_: fwcli.problems.two_layer_net:TwoLayerNetSettings
_stop_:
  sliding: {gap: 1.0e-4, iterations: 100}
