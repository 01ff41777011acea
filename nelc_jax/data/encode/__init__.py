"""The last stage of reading: from cells to bits, categories, labels and weights."""
