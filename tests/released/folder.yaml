trials: 40
horizon: 30
save_trials: true
policies: [lnpg, unequal, {name: mine, leader: "program.py:leader"}]
scenarios:
  - {name: café, theta0: 18, theta1: 7, sigma: 3.2, kappa: 3}
grid: {cost: [0.25, 0.5]}
