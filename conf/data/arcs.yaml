samples: 3000
test: 0.2
validation: 0.1
batch_size: 256
