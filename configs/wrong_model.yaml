# The true curve is S-shaped, and the players go on fitting a line. The oracle knows the curve.
seed: 0
trials: 2000
horizon: 10000
policies: [oracle, lnpg, cvp, ucb_viable]
scenarios:
  - {name: gentle, demand: logit, theta0: 80, theta1: 0.4, midpoint: 5, sigma: 3, kappa: 1}
  - {name: steep, demand: logit, theta0: 80, theta1: 1.5, midpoint: 7, sigma: 3, kappa: 1}
