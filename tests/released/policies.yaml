seed: 7
trials: 48
horizon: 150
policies:
  - lnpg
  - ucb
  - oful
  - unequal
  - cvp
  - greedy
  - thompson
  - oracle
  - ucb_viable
  - etc
  - piyavskii
  - gradient
  - {name: lnpg, label: exact, follower: exact}
  - {name: cvp, label: mistaken, follower: exact, leader_assumes: riskless}
  - {name: unequal, label: informed, follower_history: 30, leader_history: 5, leader_kappa: 0.2}
scenarios:
  - {name: fig5, theta0: 18, theta1: 7, sigma: 3.2, kappa: 3}
  - {name: thousands, theta0: 5000, theta1: 250, sigma: 300, kappa: 30, price_max: 90}
  - {name: exponential, demand: exponential, theta0: 4, theta1: 0.25, sigma: 0.3, kappa: 0.05}
