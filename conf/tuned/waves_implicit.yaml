# @package _global_
rule:
  lr: 0.01
