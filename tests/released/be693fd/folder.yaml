seed: 3
trials: 32
horizon: 40
precision: float64
quantile_trials: 0
metrics: [leader_regret, leader_regret_realized, follower_regret]
policies: [greedy, {name: mine, leader: "parts.py:leader", follower: "parts.py:follower"}]
scenarios:
  - name: shop
    theta0: 73
    theta1: 7
    sigma: 3.2
    kappa: 1
    cost: 2
    salvage: 1
    sigma_known: false
    observe: sales
    features: [{name: heat, kind: normal, mean: 15, sd: 6, effect: 0.5}]
  - {name: bell, demand: "parts.py:curve", theta0: 80, theta1: 6, sigma: 3, kappa: 1}
extra_metrics: {everything: "parts.py:metric"}
