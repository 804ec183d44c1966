# @package _global_
defaults:
  - override /data: ecg
  - override /model: adaptive
  - override /rule: gradient

name: ecg
rules: [gradient]
model: # chosen, like the rest, on 100 training records that were held back
  layers: 3
  synapse: 0.5 # it adds a point of accuracy, the most of any setting
  readout_tau: 2
  dropout: 0.1
rule:
  lr: 0.03
  weight_decay: 0.05
trainer:
  max_epochs: 170
  gradient_clip_val: 1.5
