# Skewed demand, noise that grows with demand, and demand in whole units, under four assumptions.
seed: 0
trials: 2000
horizon: 1000
policies:
  - {name: lnpg, label: known}
  - {name: lnpg, label: normal, assumed_noise: normal}
  - {name: lnpg, label: scarf, assumed_noise: scarf}
  - {name: lnpg, label: empirical, assumed_noise: empirical}
scenarios:
  - {name: skewed, theta0: 40, theta1: 5, sigma: 5.8, kappa: 0.05, noise: {kind: gamma, a: 2}}
  - {name: proportional, theta0: 73, theta1: 7, sigma: 0.2, kappa: 1, cost: 1,
     noise: {kind: lognorm, s: 0.2, proportional: true}}
  - {name: counts, theta0: 120, theta1: 12, kappa: 0.5, cost: 1, noise: poisson}
figures:
  noise: [skewed, proportional, counts]
