# @package _global_
defaults:
  - override /model: none
  - override /data: none
  - override /rule: gradient

name: own
_target_: own.Rings # the class Rings in own.py, which lies beside conf/
model:
  num_neurons: 32
data:
  samples: 2000
rule:
  lr: 0.05
trainer:
  max_epochs: 10
