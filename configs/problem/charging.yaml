_target_: gmoba_torch.problems.Charging
fleets: 2
seed: 0
