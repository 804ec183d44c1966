# @package _global_
defaults:
  - override /data: image
  - override /model: none
  - override /rule: gradient

name: dictionary
rules: [gradient]
data:
  size: 512
  patches: 20000 # to train on
  batch_size: 256
model:
  patch: 8
  num_atoms: 144
  l1: 0.15 # for patches of unit length
rule:
  lr: 0.02
trainer:
  max_epochs: 5
