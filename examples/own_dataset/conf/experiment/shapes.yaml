# @package _global_
defaults:
  - override /model: none
  - override /data: none
  - override /rule: gradient

name: shapes
_target_: shapes.Shapes # the class Shapes in shapes.py, which lies beside conf/
model:
  num_neurons: 96
data:
  root: data/shapes # with train/, validation/ and test/, and in each a folder of PNG files for each class
  pictures: 600 # of each class, which are drawn if there is no such folder
  batch_size: 64
  num_workers: 2
rule:
  lr: 0.01
trainer:
  max_epochs: 20
