dimensions: 2 # of smooth noise, if there is no path
path: null # a .npz file with x (items, time, K); or a table, with the next key
inputs: null # its column, or a list of them
test: 0.1 # the share that only the final error sees
validation: 0.1
windows: 20 # of 2,000 steps, drawn at random for an epoch
batch_size: 4
header: null # these four are as for experiment=table
encoding: null
decimal: null
sheet: null
checksum: null # set by the run, so that it cannot resume on other numbers
