# @package _global_
rule:
  drift: 0.003 # a faster one pushes planes through their neighbours', and at 0.05 the error is more than double
