root: data # torchvision's root, or a folder with the four original gzip files
download: true
batch_size: 128
validation: 0.05 # the share of the training images that is held back
