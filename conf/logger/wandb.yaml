name: wandb
project: convexsnn
entity: null
group: null # by default the experiment's name
mode: auto # online when logged in, else offline; or offline
figures: 4 # how often figures are logged during training
