"""The first stage of reading: from a file or an object to a `Grid`. One format a file."""
