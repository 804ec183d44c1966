num_neurons: 100
jump: 0.01
leak: 1.0
dt: 0.001
spike_cost: 0.0
noise: 0.0
delay: 0.0
refractory: 0.0
spikes_per_step: null
max_spikes: 1000000 # for each second
backend: auto
