"""How does a member behave? Its entropy production, mixing, cycles and sample quality."""
