accelerator: auto # a GPU if there is one
devices: auto # one; under DDP every GPU, or two CPU processes
num_nodes: 1
strategy: auto
max_epochs: 20
evaluate_every: 1 # epochs
patience: null # epochs without a better validation error until the run stops
progress_bar: true
precision: 32 # or 64; or, for gradients, bf16-mixed or 16-mixed
gradient_clip_val: null # the longest that the whole gradient may be
accumulate_grad_batches: 1 # batches that make one step
max_time: null # DD:HH:MM:SS, after which the run stops, and can be resumed
