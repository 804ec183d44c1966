name: tensorboard # in tensorboard/; it needs that package
figures: 4 # how often figures are logged during training
