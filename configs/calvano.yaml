# The Q-learning duopoly of Calvano, Calzolari, Denicolò and Pastorello (2020), with a forced price
# cut 20 rounds before the end. It takes a few minutes.
seed: 0
trials: 1000
horizon: 2000000
price_max: 10
metrics: [profit_gain, retail_price, nash_price, cartel_price]
policies:
  - name: lnpg
    label: q_learning
    leader: constant
    posted_price: 1
    opening: none
    follower: q_learning
    deviate_at: 1999980
scenarios:
  - {name: calvano, demand: logit, theta0: 1, theta1: 4, midpoint: 2, sigma: 0, kappa: 0, retailers: 2}
