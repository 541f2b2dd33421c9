# The market of Fig. 8a, whose demand drops, follows a season, or wanders. No learner is told.
trials: 1000
horizon: 3000
policies:
  - lnpg
  - {name: greedy, label: forgetful, forgetting: 0.99}
  - track
scenarios:
  - name: drop
    theta0: 73
    theta1: 7
    sigma: 3.2
    kappa: 1
    drift: [{kind: jump, at: 1000, theta0: 0.7}]
  - name: season
    theta0: 73
    theta1: 7
    sigma: 3.2
    kappa: 1
    drift: [{kind: cycle, period: 1000, theta0: 0.2}]
  - name: walk
    theta0: 73
    theta1: 7
    sigma: 3.2
    kappa: 1
    drift: [{kind: walk, theta0: 0.004}]
figures:
  drift: [drop, season, walk]
