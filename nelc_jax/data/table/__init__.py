"""How do the cells of any table become bits and labels?"""
