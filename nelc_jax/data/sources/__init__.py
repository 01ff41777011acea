"""The first stage of reading: from a file or an object to a `Grid`. A module for each family."""
