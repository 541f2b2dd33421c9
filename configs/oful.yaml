# The confidence ellipsoid against LNPG's ball. Compare `coverage` in summary.csv.
seed: 0
trials: 500
horizon: 10000
policies: [lnpg, {name: oful, delta: 0.05}]
scenarios:
  - {name: fig5, theta0: 18, theta1: 7, sigma: 3.2, kappa: 3}
  - {name: fig8a, theta0: 73, theta1: 7, sigma: 3.2, kappa: 1}
  - {name: fig8b, theta0: 80, theta1: 11, sigma: 3.2, kappa: 1}
  - {name: fig8c, theta0: 40, theta1: 5, sigma: 5.8, kappa: 0.05}
figures:
  oful: [fig5, fig8a, fig8b, fig8c]
