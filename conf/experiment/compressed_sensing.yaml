# @package _global_
defaults:
  - override /data: sparse_signal
  - override /model: solver
  - override /rule: none

name: compressed_sensing
rules: [none]
