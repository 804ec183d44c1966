batch_size: 128 # for an experiment of your own, which may add keys
