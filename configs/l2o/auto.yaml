# @package _global_
# Each null is left to the kind that is chosen. layers, loss, steps or recompute ask for conditioned.
l2o:
  kind: auto
  layers: null
  loss: null
  steps: null
  learning_rate: null
  batch_size: null
  validate_every: null
  recompute: null

trainer:
  max_steps: null
