# TwinGMOBA with a lower_optimizer, StochasticGMOBA with a loader, and else AdaptiveGMOBA.
_target_: null
