num_excitatory: 50
num_inhibitory: 50
offset: 6.0 # the least lift of the excitatory readout
excitatory_slope: 0.25
inhibitory_slope: 1.25 # it must be the larger
leak: 2.0
jump: 0.02
spike_cost: 0.0
noise: 0.0
delay: 0.0
refractory: 0.0
spikes_per_step: null
dt: 0.001
duration: 0.25
settle: 0.05
tolerance: null # a relative error, for which each trial chooses its own jump and window
polish: false # the exact optimum, by linear algebra
max_spikes: 1000000
backend: auto
