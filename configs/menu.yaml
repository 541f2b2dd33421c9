# The market of the paper's Fig. 8c with a cost. The supplier has no contract, or chooses a buy-back.
seed: 0
trials: 2000
horizon: 1000
policies: [lnpg, cvp, ucb]
scenarios:
  - &plain {name: wholesale, theta0: 40, theta1: 5, sigma: 5.8, kappa: 0.05, cost: 1, price_max: 12}
  - {<<: *plain, name: menu, buyback: {menu: [0, 0.4, 0.8, 0.95]}}
figures:
  offers: [wholesale, menu]
