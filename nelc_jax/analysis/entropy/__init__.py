"""How likely is each latent step, and how much entropy do the steps produce?"""
