# @package _global_
defaults:
  - fashion_mnist
  - _self_

name: mnist
