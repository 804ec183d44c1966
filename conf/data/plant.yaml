plant: spring # or cartpole
duration: 50.0 # in seconds, in which the target moves four times
stride: 5.0 # how far it moves each time
trials: 5 # each with noise of its own
lost: 0.6 # the share of the neurons that is lost, at random and in three equal parts
process_noise: null # an intensity; by default the plant's own, as is the next
observation_noise: null
