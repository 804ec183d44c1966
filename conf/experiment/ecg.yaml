# @package _global_
defaults:
  - override /data: ecg
  - override /model: adaptive
  - override /rule: gradient

name: ecg
rules: [gradient]
model:
  layers: 3
rule:
  lr: 0.03
trainer:
  max_epochs: 130
  gradient_clip_val: 1.5
