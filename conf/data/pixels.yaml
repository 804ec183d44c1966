batch_size: 8 # the eight patterns
test_stimuli: 512
test_dt: 0.0001
test_delay: 0.002
offset_noise: 0.1
ou_sigma: 0.05
ou_rate: 10.0
silenced: 0.4 # the share of neurons lost halfway through a test run
