# @package _global_
rule:
  drift: 0.01 # a neighbour's plane lies only about 0.1 below a neuron's own
