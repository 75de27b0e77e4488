"""Answering from the published warehouse: features, recommendations and users' own policies."""
