# @package _global_
defaults:
  - override /data: plant
  - override /model: dynamic
  - override /rule: none

name: control
rules: [none]
model:
  num_neurons: null # by default 50 for the spring, and 100 for the cart
  jump: 0.25 # in standard deviations of the ideal filter's error
  leak: 0.1
