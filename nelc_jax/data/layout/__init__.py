"""The second stage of reading: which of a grid's lines are the rows, and which the header."""
