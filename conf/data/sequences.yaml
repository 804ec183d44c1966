path: ??? # a .npz file with x (items, time, features), y (items,) or (items, time), and perhaps lengths (items,)
ignore: null # a value of y that means "no label", such as -1
test: 0.15 # the share of the items that only the final accuracy sees
validation: 0.1 # the share that chooses the weights
batch_size: 32
noise: 0.3 # added to the training input, in standard deviations of each feature
checksum: null # set by the run, so that it cannot resume on other numbers
