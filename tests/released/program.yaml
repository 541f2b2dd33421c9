seed: 7
trials: 48
horizon: 80
policies:
  - lnpg
  - {name: both, leader: "program.py:leader", belief: "program.py:belief", midpoint: 4}
  - {name: cvp, label: on_cvp, leader: "program.py:leader"}
  - {name: oracle, label: on_oracle, leader: "program.py:leader"}
  - {name: unequal, label: on_unequal, belief: "program.py:belief", leader_history: 9}
scenarios:
  - {name: fig8a, theta0: 73, theta1: 7, sigma: 3.2, kappa: 1}
grid: {cost: [0.25, 1], opening: [1, 5]}
