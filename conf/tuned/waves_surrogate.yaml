# @package _global_
model:
  duration: 0.08 # the crossing is reached in the first step
  settle: 0.02
  dt: 0.002
rule:
  lr: 0.01
