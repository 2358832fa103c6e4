"""The package's one exception."""


class BandfuseError(Exception):
    """Input that cannot be used, or work that cannot be done.

    The message is one line that says what came, what was expected and what to do.
    """
