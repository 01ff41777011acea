"""What does a file, an array or a data frame hold? Each becomes a `Table`.

`files` opens a file and picks its format, and `memory` takes Python objects. Nothing here knows
what a column is for, or what a bit is; that is the business of `nelc_jax.data`.
"""
