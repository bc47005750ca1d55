"""Full chains, sparse chains and classifiers on lagged states."""
