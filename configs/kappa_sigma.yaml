# How much optimism suits how much noise? 2 policies × 11 × 8 cells, drawn as heat maps.
seed: 0
trials: 500
horizon: 1000
policies: [lnpg, ucb_viable]
scenarios:
  - {name: market, theta0: 73, theta1: 7}
grid:
  kappa: {from: 0.1, to: 10, points: 11, scale: log}
  sigma: {from: 2, to: 16, points: 8}
