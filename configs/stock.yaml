# The market of the paper's Fig. 8c with a cost, when goods perish, partly spoil, or keep.
seed: 0
trials: 2000
horizon: 1000
policies: [lnpg, cvp, ucb_viable]
scenarios:
  - &plain {name: perishable, theta0: 40, theta1: 5, sigma: 5.8, kappa: 0.05, cost: 1, holding: 0.1}
  - {<<: *plain, name: spoiling, carryover: 0.5}
  - {<<: *plain, name: durable, carryover: 1}
figures:
  stock: [perishable, spoiling, durable]
