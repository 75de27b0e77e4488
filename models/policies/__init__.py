"""Redeployment policies. Each is a module with a `Method`, and a line in `registry`."""
