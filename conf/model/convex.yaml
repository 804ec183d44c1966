num_neurons: 50
leak: 2.0
jump: 0.1
spike_cost: 0.0
noise: 0.0
delay: 0.0
refractory: 0.0
spikes_per_step: null
dt: 0.001
duration: 2.0
settle: 1.0
centered: true
tolerance: null # a relative error, for which each trial chooses its own jump and window
polish: false # the exact optimum, by linear algebra
max_spikes: 1000000
backend: auto
