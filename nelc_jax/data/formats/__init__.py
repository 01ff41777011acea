"""Which format is a file in, and which arrays does it hold?"""
