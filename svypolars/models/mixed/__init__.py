"""Two-level models with a weight at each level (Rabe-Hesketh and Skrondal 2006)."""
