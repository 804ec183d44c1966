name: balanced
lr: 0.7 # the share of its mean error that a neuron removes in a step
drift: 0.05 # how far an idle neuron's threshold falls in a step
drift_until: 0.7 # the share of the run after which the drift stops
patience: 2 # steps without a spike until a neuron counts as idle
schedule: linear # constant, linear, cosine or exponential; it scales lr and drift
