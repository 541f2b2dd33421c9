# The retailer moves his order from the newsvendor's toward his mean forecast, by the share `pull`.
# The informed players know the market, and the others learn it as LNPG does.
seed: 0
trials: 2000
horizon: 1000
policies:
  - {name: oracle, label: informed, follower: "pull_to_centre.py:follower"}
  - {name: learning, follower: "pull_to_centre.py:follower"}
scenarios:
  - {name: calm, theta0: 73, theta1: 7, sigma: 3.2, kappa: 1}
  - {name: noisy, theta0: 30, theta1: 5, sigma: 10, kappa: 0.5}
grid:
  pull: [0, 0.25, 0.5, 0.75, 1]
extra_metrics:
  excess_order: "pull_to_centre.py:excess_order"
