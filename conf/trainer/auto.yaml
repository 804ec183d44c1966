accelerator: auto # a GPU if there is one
devices: auto # one; under DDP every GPU, or two CPU processes
num_nodes: 1
strategy: auto
max_epochs: 20
evaluate_every: 1 # epochs
patience: null # epochs without a better validation error until the run stops
progress_bar: true
