_target_: gmoba_torch.TwinGMOBA
tuning: 0.4
shared: 0.0  # above 0, one training branches into a continuous front
