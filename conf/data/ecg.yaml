root: data # the folder of QTDB_train.mat and QTDB_test.mat
download: true
batch_size: 16
validation: 0.05 # the share of the training records that chooses the weights
