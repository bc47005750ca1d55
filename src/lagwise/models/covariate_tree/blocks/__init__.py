"""The paper's model, in which a context takes all the covariates of one lag together, as a block.

"The paper" is Zambom, Kim and Garcia, "Variable Length Markov Chain with Exogenous Covariates".
"""
