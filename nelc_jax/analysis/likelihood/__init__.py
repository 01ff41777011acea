"""How probable is a row of data, and which hidden states explain it?"""
