# Nobody sees the demand that could not be met. A retailer who takes sales for demand spirals down.
seed: 0
trials: 2000
horizon: 10000
policies:
  - {name: lnpg, label: tobit}
  - {name: lnpg, label: ignore, censoring: ignore}
scenarios:
  - &seen {name: demand_seen, theta0: 73, theta1: 7, sigma: 3.2, kappa: 1}
  - {<<: *seen, name: sales, observe: sales}
  - {<<: *seen, name: sales_unknown_sigma, observe: sales, sigma_known: false}
figures:
  spiral: [sales]
