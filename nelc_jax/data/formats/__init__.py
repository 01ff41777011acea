"""Which format is a file in, and which table does it hold?"""
