# @package _global_
defaults:
  - override /data: sequences
  - override /model: adaptive
  - override /rule: gradient

name: sequences
rules: [gradient]
model: # chosen, like the rate and the noise, on the validation items of data sets of different kinds
  num_neurons: 128
  synapse: 0.7
rule:
  lr: 0.03
trainer:
  max_epochs: null # by default 1,500 steps, or ten epochs if that is more
  evaluate_every: null # by default about 60 times in a run
  gradient_clip_val: 1.5
