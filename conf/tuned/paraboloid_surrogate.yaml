# @package _global_
model:
  dt: 0.02
  duration: 0.6
trainer:
  max_epochs: 150
  evaluate_every: 5
