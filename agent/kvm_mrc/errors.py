"""The one kind of error that users see."""


class UserError(Exception):
    """A failure the user can act on, shown as one line with no traceback."""

    def __init__(self, cause: str, remedy: str) -> None:
        super().__init__(f"{cause}; {remedy}")
        self.cause, self.remedy = cause, remedy
