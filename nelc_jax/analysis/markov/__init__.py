"""What can be said of any finite Markov chain? NumPy float64, no JAX."""
