name: gradient # plain AdamW, as for an experiment of your own
lr: 0.01 # AdamW's
weight_decay: 0.0
schedule: cosine # constant, linear, cosine or exponential
