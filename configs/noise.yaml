# Skewed demand, heavy tails, and demand in whole units, under four assumptions about the noise.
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
  - {name: heavy_tails, theta0: 73, theta1: 7, sigma: 6, kappa: 1, noise: {kind: t, df: 5}}
  - {name: counts, theta0: 120, theta1: 12, kappa: 0.5, noise: poisson}
figures:
  noise: [skewed, heavy_tails, counts]
