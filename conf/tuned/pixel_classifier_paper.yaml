# @package _global_
model:
  duration: 5.0
rule:
  lr: 0.1
  drift: 0.001
  schedule: exponential
