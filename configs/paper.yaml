# Liu and Rong's Fig. 5 and 8. The paper gives neither the horizon nor Fig. 5's sigma.
seed: 0
trials: 20000
horizon: 1000
price_max: 50
policies: [lnpg, {name: ucb, arms: 50}]
scenarios:
  - {name: fig5, theta0: 18, theta1: 7, sigma: 3.2, kappa: 3}
  - {name: fig8a, theta0: 73, theta1: 7, sigma: 3.2, kappa: 1}
  - {name: fig8b, theta0: 80, theta1: 11, sigma: 3.2, kappa: 1}
  - {name: fig8c, theta0: 40, theta1: 5, sigma: 5.8, kappa: 0.05}
figures:
  fig5: [fig5]
  fig8: [fig8a, fig8b, fig8c]
