_target_: gmoba_torch.MORBiT
alpha: 0.01
beta: ${step_sizes.beta}
gamma: 0.003
adjoint_steps: 5
pull: 0.0  # 3 in its authors' code
