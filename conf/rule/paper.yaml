name: paper
lr: 0.001 # α, for one spike
drift: 0.0 # how far every threshold falls for each second observed
drift_until: 1.0
schedule: linear
