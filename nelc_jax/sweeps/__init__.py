"""Training and measuring an ensemble for every cell of a grid of settings."""
