"""Small tools for files, digests, time limits and memory."""
