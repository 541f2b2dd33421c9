# LNPG and its rivals from the paper's Table 1, each against the retailer that it was made for.
# The settings of `etc` are those of Cesa-Bianchi et al. for this horizon and the fixed price.
seed: 0
trials: 256
horizon: 100000
grid_points: 50001
policies:
  - lnpg
  - {name: ucb_cover, informed_follower: true, order_noise: 1}
  - {name: bisection, informed_follower: true}
  - {name: elimination, informed_follower: true, order_noise: 1}
  - {name: gradient, informed_follower: true}
  - {name: etc, label: etc_informed, informed_follower: true, arms: 316, pulls: 1}
  - {name: etc, label: etc_learning, belief: greedy, arms: 46, pulls: 46}
  - {name: piyavskii, informed_follower: true, points: 100}
scenarios:
  - {name: fig8a, theta0: 73, theta1: 7, sigma: 3.2, kappa: 1}
  - {name: fixed_price, theta0: 1010, theta1: 1, sigma: 300, kappa: 300, cost: 1, fixed_price: 10}
