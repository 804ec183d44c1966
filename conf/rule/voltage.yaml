name: voltage # the BalanceRule
lr: 0.001 # the share of the way that a spike moves its recurrent weights
forward_lr: 0.0001
alpha: 0.18 # it sets the length of the forward weights
beta: 1.11
mu: 0.022 # the cost of a high rate
schedule: constant # linear, cosine or exponential
