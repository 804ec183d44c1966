name: surrogate
lr: 0.03 # AdamW's
weight_decay: 0.0
revive: 0.0001 # the gradient that lowers the threshold of a neuron that was silent for a whole batch
schedule: cosine
