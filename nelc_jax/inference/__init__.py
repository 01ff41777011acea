"""What follows from a member's parameters? Its steady state, likelihood, posterior and samples."""
