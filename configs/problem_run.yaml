# Keys that train and evaluate share. A problem's config may change their defaults.
seed: 0
resume: false
progress: null  # by default, a bar on a terminal only
memory_gb: null

# For training the conditioned kind. A problem with dear layers takes fewer.
training:
  batch_size: 16
  max_steps: 300

# For method=gmoba and l2o=paper. These are the paper's, for its own problem.
step_sizes:
  alpha: 0.0025
  beta: 1.0
  eta: 0.1
