_target_: gmoba_torch.TwinGMOBA
tuning: 0.4
