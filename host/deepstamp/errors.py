"""The one exception and the one warning that are messages to the user, not bugs."""


class InputError(Exception):
    """Wrong input or usage. The text names the place, the cause and what to do."""


class DataWarning(UserWarning):
    """Events were lost or repeated, or their times need care. The commands print the same."""


def missing_extra(what: str, extra: str) -> InputError:
    return InputError(
        f"{what} needs the extra `{extra}`; install deepstamp again with it, as in: pip install '.[{extra}]'"
    )
