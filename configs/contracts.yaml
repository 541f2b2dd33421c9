# The noisy market of the paper's Fig. 8c with a cost, under two contracts and a shortage penalty.
seed: 0
trials: 2000
horizon: 1000
policies: [lnpg, cvp]
scenarios:
  - &plain {name: wholesale, theta0: 40, theta1: 5, sigma: 5.8, kappa: 0.05, cost: 1}
  - {<<: *plain, name: buyback, buyback: 0.6}
  - {<<: *plain, name: revenue_share, revenue_share: 0.4}
  - {<<: *plain, name: shortage, shortage: 2}
figures:
  contracts: [wholesale, buyback, revenue_share, shortage]
