"""The stages of the studies, which run only when asked for."""
