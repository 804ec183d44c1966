grid: 100 # training points along each axis of [-4, 4]²
batch_size: 250
