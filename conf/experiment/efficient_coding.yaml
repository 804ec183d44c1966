# @package _global_
defaults:
  - override /data: signals
  - override /model: none
  - override /rule: voltage

name: efficient_coding
rules: [voltage]
model:
  num_neurons: null # by default ten for each dimension of the signal
  leak: 50.0
  noise: 0.01
  spikes_per_step: 1
  backend: auto
trainer:
  max_epochs: 40
