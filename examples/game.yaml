# A guard picks a post y on a fence, and an intruder a place x to cross it. The guard's loss is the
# chance of not seeing the intruder, which grows with the distance between them.
problem:
  name: game
  loss: 1 - exp(-(x - y)^2/0.05)
  player: {y: [0, 1]}
  opponent: {x: [0, 1]}
