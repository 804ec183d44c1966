# @package _global_
defaults:
  - override /data: table

name: table
rules: [balanced, paper, implicit, surrogate]
model:
  num_neurons: null # by default about five rows for each weight, and at most 100
  jump: 0.05 # in standard deviations of what a linear fit leaves over
  duration: 1.0
  settle: 0.1
  rest_margin: 0.5
trainer:
  max_epochs: null # by default 600 steps, or two epochs if that is more, with half of them as patience
