name: dynamics
lr: 0.5 # how fast the weights follow the error, as a share of the feedback
feedback: null # the rate at which the error is pulled back; by default the best of three
schedule: cosine # constant, linear, cosine or exponential
