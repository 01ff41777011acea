"""Does the package work on this machine's devices, and how fast?"""
