"""How is the gradient of the log-likelihood estimated? One rule in each file."""
