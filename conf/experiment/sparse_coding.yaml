# @package _global_
defaults:
  - override /data: image
  - override /model: solver
  - override /rule: none

name: sparse_coding
rules: [none]
model:
  patch: 8
  stride: 4
  frequencies: 8 # along each axis, so there are 64 atoms at each site
  l1: 0.05
  tol: 1.0e-3
