# @package _global_
defaults:
  - override /data: waves
  - override /model: dale

name: waves
rules: [balanced, implicit, surrogate]
model:
  offset: 3.0 # the target stays above -1, and a lower offset takes fewer spikes
trainer:
  max_epochs: 40
  evaluate_every: 2
