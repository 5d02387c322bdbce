"""From row values to a covariance: linearization, replicates, superpopulations and degrees of freedom."""
