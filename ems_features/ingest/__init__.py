"""People's files to clean tables.

One reader per input (`calls`, `fixes`, `roads`, `pois`, `sites`) sits on shared parts, each the
only place that does its job: `files` and `tables` decode, `columns` recognises names, `values`,
`times` and `places` parse cells, `ledger` accounts for every row, and `source` ties them together.
"""
