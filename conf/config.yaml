defaults:
  - _self_
  - model: convex
  - rule: balanced
  - data: paraboloid
  - trainer: auto
  - logger: none
  - experiment: paraboloid
  - optional tuned: ${experiment}_${rule} # the settings that suit one rule on one experiment
  - override hydra/job_logging: disabled
  - override hydra/hydra_logging: disabled

seed: 0
data:
  num_workers: 0 # processes that read an experiment's dataset; one that holds its rows in tensors needs none
output_dir: runs/${name}/${now:%Y-%m-%d_%H-%M-%S}
overwrite: false # replace a run that output_dir already holds
resume: null # the folder of a run to continue
callbacks: {} # Lightning's or your own, as in +callbacks.watch._target_=watch.Watch
loggers: {} # more loggers, given in the same way

hydra:
  output_subdir: null
  job:
    chdir: false
  run:
    dir: .
  sweep:
    dir: ${output_dir}
  help:
    app_name: convexsnn-train
