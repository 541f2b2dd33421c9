# The noisy market of the paper's Fig. 8c with a cost, under noise of several kinds.
seed: 0
trials: 1000
horizon: 10000
warmup: 5000
quantile_trials: 0
metrics: [leader_regret, follower_regret, leader_profit, follower_profit]
policies:
  - {name: cvp, label: known}
  - {name: cvp, label: normal, assumed_noise: normal}
  - {name: cvp, label: scarf, assumed_noise: scarf}
  - {name: cvp, label: empirical, assumed_noise: empirical}
scenarios:
  - &market {name: normal, theta0: 40, theta1: 5, sigma: 5.8, kappa: 0.05, cost: 1, noise: norm}
  - {<<: *market, name: uniform, noise: uniform}
  - {<<: *market, name: heavy tails, noise: {kind: t, df: 3}}
  - {<<: *market, name: skewed, noise: {kind: gamma, a: 2}}
  - {<<: *market, name: very skewed, noise: {kind: lognorm, s: 1}}
  - {<<: *market, name: proportional, sigma: 0.5, noise: {kind: gamma, a: 4, proportional: true}}
  - {name: counts, theta0: 40, theta1: 5, kappa: 0.05, cost: 1,
     noise: {kind: negative_binomial, dispersion: 3}}
