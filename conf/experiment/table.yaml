# @package _global_
defaults:
  - override /data: table
  - override /rule: search

name: table
rules: [search, balanced, paper, implicit, surrogate]
model:
  num_neurons: null # in one fit; by default cross-validation chooses
  jump: 0.05
  duration: 1.0
  settle: null # by default 0, with which monotone planes give exactly monotone spikes; 0.1 with another rule
  rest_margin: 0.5
trainer:
  max_epochs: null # by default 300 to 1,200 steps, or two epochs if that is more
  evaluate_every: null # by default 40 times in a run
