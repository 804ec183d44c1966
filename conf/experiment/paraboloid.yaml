# @package _global_
name: paraboloid
rules: [balanced, paper, implicit, surrogate]
model:
  duration: 1.0
  settle: 0.1 # one output settles at once
  rest_margin: 0.5 # how far the resting output lies below the smallest target
