# The paper's Fig. 8a market, as goods come to cost something and the noise has to be learnt.
seed: 0
trials: 2000
horizon: 1000
policies: [lnpg, cvp]
scenarios:
  - &free {name: free, theta0: 73, theta1: 7, sigma: 3.2, kappa: 1}
  - {<<: *free, name: cost, cost: 3}
  - {<<: *free, name: salvage, cost: 3, salvage: 2}
  - {<<: *free, name: unknown_sigma, sigma_known: false}
