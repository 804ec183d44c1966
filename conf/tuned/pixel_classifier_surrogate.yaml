# @package _global_
rule:
  lr: 0.02
  encoder_lr: 0.0
model:
  dt: 0.004
