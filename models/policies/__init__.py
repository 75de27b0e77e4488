"""Redeployment policies. Each is a `Method` in a module here, and one import in `registry`."""
