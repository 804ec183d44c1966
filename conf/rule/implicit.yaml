name: implicit
lr: 0.05 # AdamW's
threshold_lr: 2.0 # T's, as a multiple of lr
encoder_lr: 0.1 # G's, as a multiple of lr
weight_decay: 0.0
revive: 0.00001 # the gradient that lowers the threshold of a neuron that was silent for a whole batch
schedule: cosine
