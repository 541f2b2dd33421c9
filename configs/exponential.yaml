# Mean demand exp(theta0 - theta1 * price). sigma is the noise of log demand.
seed: 0
trials: 2000
horizon: 1000
policies: [lnpg, cvp, ucb_viable]
scenarios:
  - {name: exponential, demand: exponential, theta0: 4, theta1: 0.25, sigma: 0.2, kappa: 0.05}
