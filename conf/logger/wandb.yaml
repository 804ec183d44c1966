name: wandb
project: convexsnn
entity: null
group: null # by default the experiment's name
mode: auto # as wandb is set up, and offline without a login; or offline
figures: 4 # how often figures are logged during training
