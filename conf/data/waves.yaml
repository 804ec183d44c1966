points: 10000 # to train on, drawn from [-π, π]²
batch_size: 250
noise: 0.02 # of the voltages, while the trained network follows a moving input
