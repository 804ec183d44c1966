num_neurons: 64 # in each layer
layers: 2
recurrent: true
adaptation: true
synapse: null # the decay of a synaptic current, such as 0.5; it is then learned
tau: [2, 15] # steps: the range of the first membrane time constants, which are learned
readout_tau: 3 # steps
dropout: 0.15 # of each layer's spikes
rate_penalty: 0.0 # the weight of penalties.firing_rate in the loss
backend: auto
