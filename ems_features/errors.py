"""The exception for mistakes that the user can correct."""


class InputError(Exception):
    """A mistake in the user's files, config or arguments. The message names the cause and the remedy."""
