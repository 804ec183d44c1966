# @package _global_
defaults:
  - override /data: sudoku
  - override /model: none
  - override /rule: gradient

name: sudoku
rules: [gradient]
model:
  equalities: 40 # the rank of the true rules
  curvature: 0.1 # the objective is curvature / 2 · ‖z‖² − puzzle · z
rule:
  lr: 0.1
trainer:
  max_epochs: 8
