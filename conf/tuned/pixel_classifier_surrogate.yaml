# @package _global_
rule:
  lr: 0.02
  threshold_lr: 10.0
  revive: 0.002
  encoder_lr: 0.0
model:
  dt: 0.004
