# Does a contract help while demand is learnt? The oracle knows demand, and the others learn it.
trials: 20000
horizon: 130
warmup: 30
save_trials: true
metrics: [leader_profit, follower_profit, efficiency, fill_rate]
policies: [oracle, lnpg, cvp]
scenarios:
  - {name: market, theta0: 40, theta1: 5, sigma: 5.8, kappa: 0.05, cost: 1, grid_points: 5001}
