"""Reading the user's files into clean tables.

`formats` turns bytes into batches of rows, `parsing` turns cells into times, places and ids, and `sources`
has a reader for each kind of input, which accounts for every row.
"""
