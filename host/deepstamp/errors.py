"""The one exception and the one warning that are messages to the user, not bugs."""


class InputError(Exception):
    """Wrong input or usage. The text names the place, the cause and what to do."""


class DataWarning(UserWarning):
    """Warns that events were lost or repeated, that their times need care, or that a file's name misleads.

    The commands print the same text after `warning:`.
    """


def missing_extra(what: str, extra: str) -> InputError:
    return InputError(
        f"{what} needs the extra `{extra}`; install deepstamp again with it, as in: pip install '.[{extra}]'"
    )
