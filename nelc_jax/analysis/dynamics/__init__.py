"""How fast does the chain forget, and which phases does it pass through?"""
