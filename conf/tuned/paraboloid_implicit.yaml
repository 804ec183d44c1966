# @package _global_
trainer:
  max_epochs: 150 # turning a distant plane is a badly conditioned step for a gradient
  evaluate_every: 5
