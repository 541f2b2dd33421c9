# Players with their own estimates. With equal information this is LNPG.
seed: 0
trials: 2000
horizon: 1000
policies:
  - {name: unequal, label: equal}
  - {name: unequal, label: informed_follower, follower_history: 100}
  - {name: unequal, label: informed_leader, leader_history: 100, leader_kappa: 2}
scenarios:
  - {name: fig5, theta0: 18, theta1: 7, sigma: 3.2, kappa: 3}
