num_neurons: 15 # hidden ones; one more gives the output
decay: 0.9
reset: soft
input_scale: 1.5 # of the first input weights
backend: auto
save: decay # which network becomes model.pt: recurrent, input, decay or stdp
