"""What likelihoods of whole clusters share: their rows, and the integral over a random intercept."""
