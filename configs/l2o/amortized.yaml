# @package _global_
l2o:
  kind: amortized
  layers: 0
  loss: chebyshev
  steps: null  # of the layers; estimated from the problem
  learning_rate: 0.4
  batch_size: null  # members in each step: 64, or fewer if they are large
  validate_every: 100
  recompute: null

trainer:
  max_steps: null  # at most 5,000, unless trainer.max_seconds is given
