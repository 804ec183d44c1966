# @package _global_
defaults:
  - override /data: pixels

name: pixel_classifier
rules: [balanced, paper, implicit, surrogate]
model:
  num_neurons: 300
  spike_cost: 0.1
  noise: 0.1
  duration: 3.0
  tuning: 1.7 # F starts as random signs of this size; 0 gives the paper's normal unit rows
  encoder_power: 1.3 # G starts as uniform numbers to this power, in unit rows; the paper has 1
trainer:
  max_epochs: 750
  evaluate_every: 25
