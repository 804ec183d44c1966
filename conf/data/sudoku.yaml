path: null # a .npz file with puzzles and solutions; by default they are generated
puzzles: 10000 # to generate
test: 0.1 # the share at the end that is tested on. Training leaves out any puzzle that is also there.
validation: 0.05
batch_size: 150
