# @package _global_
defaults:
  - override /data: images
  - override /rule: implicit

name: fashion_mnist
rules: [implicit, surrogate]
model:
  hidden: convex # or relu, for an ordinary network of the same size
  num_neurons: 256
  out_features: 64
  dropout: 0.1 # on the pixels
  jump: 0.2
  duration: 0.6
  settle: 0.1
  dt: 0.02
rule:
  lr: 0.002
  weight_decay: 0.05
  threshold_lr: 1.0
trainer:
  max_epochs: 10
