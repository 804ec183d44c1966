# @package _global_
defaults:
  - override /data: arcs
  - override /model: lif
  - override /rule: stdp

name: geometry
rules: [stdp, surrogate]
trainer:
  max_epochs: 40
