# Demand that moves with what both players can see, and a learner who is blind to it.
seed: 0
trials: 1000
horizon: 5000
policies: [lnpg, {name: lnpg, label: blind, use_features: false}]
scenarios:
  - &market
    name: shop
    theta0: 28
    theta1: 7
    sigma: 3.2
    kappa: 1
    features:
      - {name: holiday, kind: bernoulli, share: 0.02, effect: 25}
      - {name: season, kind: sine, period: 365, effect: 12}
      - {name: visitors, kind: normal, mean: 3000, sd: 400, effect: 0.015}
  # The same variance of demand, spread over more and more features.
  - <<: *market
    name: one
    theta0: 73
    features: [{name: a, kind: normal, effect: 8}]
  - <<: *market
    name: four
    theta0: 73
    features:
      - &half {name: a, kind: normal, effect: 4}
      - {<<: *half, name: b}
      - {<<: *half, name: c}
      - {<<: *half, name: d}
  - <<: *market
    name: eight
    theta0: 73
    features:
      - &part {name: a, kind: normal, effect: 2.83}
      - {<<: *part, name: b}
      - {<<: *part, name: c}
      - {<<: *part, name: d}
      - {<<: *part, name: e}
      - {<<: *part, name: f}
      - {<<: *part, name: g}
      - {<<: *part, name: h}
