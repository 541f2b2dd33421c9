# Selling to a newsvendor: the retail price is 10, and demand is normal with mean 1,000 and sd 300.
seed: 0
trials: 2000
horizon: 1000
policies: [lnpg, greedy, etc]
scenarios:
  - &plain {name: wholesale, theta0: 1010, theta1: 1, sigma: 300, kappa: 300, cost: 1, fixed_price: 10}
  - {<<: *plain, name: buyback, buyback: 0.6}
figures:
  fixed_price: [wholesale, buyback]
