# @package _global_
defaults:
  - override /data: digits
  - override /model: lif
  - override /rule: stdp

name: geometry_mnist
rules: [stdp, surrogate]
rule:
  lr: 0.01
trainer:
  max_epochs: 30
