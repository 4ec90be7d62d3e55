kind: conditioned
layers: 100
loss: residual
steps: null  # estimated from the problem
learning_rate: 0.1
batch_size: ${training.batch_size}
validate_every: 20
recompute: null
