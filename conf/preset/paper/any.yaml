# @package _global_
defaults:
  - _self_
  - optional paper/any@model: ${model}
