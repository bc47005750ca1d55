"""The simulated designs and real data that tests, benchmarks and replications share."""
