seed: 5
trials: 32
horizon: 30
precision: float64
quantile_trials: 0
metrics: [leader_regret, leader_loss, leader_profit]
policies: [oracle, {name: mine, base: cvp, leader: "parts.py:leader", estimator: "parts.py:estimator"}]
scenarios:
  - name: shop
    theta0: {uniform: [60, 80]}
    theta1: 7
    sigma: 3.2
    kappa: 1
    cost: 2
    revenue_share: 0.3
    drift: [{kind: "parts.py:drift"}]
grid: {buyback: [1, 2]}
extra_metrics: {fill_rate: "parts.py:sold"}
