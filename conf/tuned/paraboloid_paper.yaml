# @package _global_
model:
  rest_margin: 1.0 # the rule weights samples by firing rate, which a lower rest evens out
rule:
  lr: 0.003
