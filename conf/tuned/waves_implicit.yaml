# @package _global_
rule:
  lr: 0.01
trainer:
  max_epochs: 40
