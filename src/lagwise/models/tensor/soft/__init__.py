"""Soft clustering: the model and the Gibbs sampler of Sarkar and Dunson, "Bayesian Nonparametric Modeling of Higher
Order Markov Chains".

Each level has a probability for each class, its *membership* pi, and each row is *allocated* to one class z of each
predictor. The cells take their kernels from a Dirichlet process, whose *atoms* are the distinct kernels lambda*.

`gibbs_steps` has the paper's six steps. `metropolis_moves` and `proposals` add moves that change the included lags
far more readily. `sweep` puts all in order, `sampler` offers that to `run_chains`, and `draws` predicts.
"""
