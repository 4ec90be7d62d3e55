_target_: gmoba_torch.EpisodicGMOBA
shared: 0.5
