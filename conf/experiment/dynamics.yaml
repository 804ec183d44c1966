# @package _global_
defaults:
  - override /data: recordings
  - override /model: none
  - override /rule: dynamics

name: dynamics
rules: [dynamics]
model:
  num_neurons: 100
  num_pieces: 300
  jump: 0.004 # in deviations of the recordings
  leak: null # by default a tenth of the rate at which they change
  noise: 0.0
  delay: 0.0
  max_spikes: null # for each unit of time; by default 10,000 for each sample
  backend: auto
trainer:
  max_epochs: 20
