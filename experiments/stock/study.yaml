# The noisy market of the paper's Fig. 8c, with a cost. The script adds the grid.
seed: 0
trials: 200
horizon: 5000
warmup: 1000
quantile_trials: 0
metrics: [leader_profit, follower_profit, efficiency, leader_loss, wholesale_price]
policies: [oracle, lnpg, cvp]
scenarios:
  - {name: market, theta0: 40, theta1: 5, sigma: 5.8, kappa: 0.05, cost: 1, holding: 0.1}
