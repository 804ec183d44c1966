# @package _global_
model:
  dt: 0.005
  duration: 0.5
trainer:
  max_epochs: 30
