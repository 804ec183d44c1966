# @package _global_
defaults:
  - override /data: samples
  - override /rule: none

name: basis_functions
rules: [none]
model:
  num_neurons: 300
  out_features: 100
  jump: 0.05
  duration: 1.2
  settle: 0.2
  ridge: 0.001 # of the least-squares readout
