# Each trial draws a market of its own, so a mean over the trials is a mean over markets.
trials: 4000
horizon: 1000
save_trials: true
policies: [lnpg, cvp, track]
scenarios:
  - name: shops
    theta0: {uniform: [50, 100]}
    theta1: {log_uniform: [4, 12]}
    sigma: {uniform: [2, 6]}
    kappa: 1
