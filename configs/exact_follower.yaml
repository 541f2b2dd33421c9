# A follower who prices optimally, against a leader who knows it and one who does not.
seed: 0
trials: 500
horizon: 10000
policies:
  - {name: lnpg, label: riskless}
  - {name: lnpg, label: exact, follower: exact}
  - {name: lnpg, label: mistaken, follower: exact, leader_assumes: riskless}
scenarios:
  - {name: fig8a, theta0: 73, theta1: 7, sigma: 3.2, kappa: 1}
