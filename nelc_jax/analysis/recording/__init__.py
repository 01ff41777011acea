"""How likely are a recording's steps, and how irreversible?"""
