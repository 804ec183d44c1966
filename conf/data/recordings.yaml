system: van_der_pol # or lorenz, if there is no path
recordings: 400 # to compute of it, each of 4 s
path: null # a .npz file with u (items, time, K), y (items, time, M) and dt; or a table, with the next three
inputs: null # its column, or a list of them; none for a system that runs by itself
target: null # likewise, for the outputs
dt: null # the time between two samples
order: null # the values of y that make a state: 1 if y is all of it, 2 with one past value; by default the best of 1 to 4
memory: null # from 0, for the past values themselves, towards 1, for ever longer averages; by default the better of two
horizon: null # the time of the free runs that test/relative_error scores; by default about four cycles
test: 0.1 # the share that only the final error sees
validation: 0.1
windows: 5000 # of 100 samples, drawn at random for an epoch
batch_size: 250
header: null # these four are as for experiment=table
encoding: null
decimal: null
sheet: null
chosen: null # set by the run: the order, the memory, the input's order and the feedback
checksum: null # set by the run, so that it cannot resume on other numbers
