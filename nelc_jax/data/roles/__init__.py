"""The third stage of reading: which axis counts the samples, and what each column is for."""
