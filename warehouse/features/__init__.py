"""Point-in-time features: the declared views, the SQL that adds to their histories, and retrieval.

Inside the SQL, instants are microseconds since 1970: sums on those are fast, and ignore the session's zone.
"""
