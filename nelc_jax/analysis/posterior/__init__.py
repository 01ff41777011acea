"""Which states explain a row, and so what are its missing entries?"""
