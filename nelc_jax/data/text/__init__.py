"""How do the lines of a text file become cells?"""
