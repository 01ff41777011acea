"""The reproduction of the paper, and the studies that it could not afford."""
