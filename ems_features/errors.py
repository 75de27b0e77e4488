"""The error a user can mend."""


class InputError(Exception):
    """A mistake in the user's files, config or arguments. The message names the cause and the remedy."""
