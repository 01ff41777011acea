"""Do the samples resemble the data?"""
