# @package _global_
rule:
  drift: 0.1
  patience: 3
