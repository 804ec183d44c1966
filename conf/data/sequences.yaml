path: ??? # a .npz file with x (items, time, features), y (items,) or (items, time), and perhaps lengths and groups
test_path: null # another such file with the test set, unless the first has x_test and y_test
ignore: null # a value of y that means "no label", such as -1
test: 0.15 # the share of the items that only the final accuracy sees, if no test set is given
validation: 0.1 # the share that chooses the weights
batch_size: 32
noise: 0.3 # added to the training input, in standard deviations of each feature
compress: true # take heavy-tailed features through asinh, which NIR cannot express
checksum: null # set by the run, so that it cannot resume on other numbers
