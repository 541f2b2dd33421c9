# Learners with and without a model of demand, in the paper's four markets.
seed: 0
trials: 2000
horizon: 10000
grid_points: 50001
save_trials: true
policies:
  - oracle
  - cvp
  - lnpg
  - {name: unequal, follower_history: 100}
  - greedy
  - thompson
  - oful
  - ucb
  - ucb_viable
  - {name: ucb_viable, label: ucb_viable_10, arms: 10}
  - etc
  - piyavskii
  - gradient
scenarios:
  - {name: fig5, theta0: 18, theta1: 7, sigma: 3.2, kappa: 3}
  - {name: fig8a, theta0: 73, theta1: 7, sigma: 3.2, kappa: 1}
  - {name: fig8b, theta0: 80, theta1: 11, sigma: 3.2, kappa: 1}
  - {name: fig8c, theta0: 40, theta1: 5, sigma: 5.8, kappa: 0.05}
