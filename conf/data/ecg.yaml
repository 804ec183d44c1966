root: data # the folder of QTDB_train.mat and QTDB_test.mat
download: true
batch_size: 16
validation: 0.05 # the share of the training records that chooses the weights
stretch: 0.1 # in training, each record runs up to this share faster or slower
swap_leads: 0.3 # the chance that a training record has its two leads swapped
