"""The warehouse's errors."""


class StoreError(Exception):
    """The store cannot be used as asked. The message names the cause and the remedy."""
