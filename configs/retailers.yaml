# Competing retailers who learn demand. Those who ignore each other end at the cartel's price.
seed: 0
trials: 2000
horizon: 1000
policies:
  - lnpg
  - {name: lnpg, label: ignoring, rivals: ignore}
  - {name: lnpg, label: jittering, rivals: ignore, price_noise: 0.05}
scenarios:
  - {name: duopoly, theta0: 73, theta1: 7, sigma: 3.2, kappa: 1, retailers: 2, substitution: 2}
  - {name: three, theta0: 80, theta1: 11, sigma: 3.2, kappa: 1, cost: 1, retailers: 3, substitution: 1.5}
