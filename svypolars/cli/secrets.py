"""Keeps passwords and secret parameters out of the command's messages, reports and metadata."""

from __future__ import annotations

import contextlib
import re
from collections.abc import Iterator, Mapping
from contextvars import ContextVar
from typing import Any
from urllib.parse import quote

_MASK = "***"
_PASSWORDS = re.compile(
    r"""(://[^\s:/@]*:)\S+(?=@) | (\b\w*password\s*=\s*)(?:'(?:[^'\\]|\\.)+'|[^\s&'"]+)""", re.VERBOSE | re.IGNORECASE
)
# Where the text is a URI and nothing else, a password may have spaces and quotes.
_IN_WHOLE_URI = re.compile(r"(\Apostgres[\w+]*://[^:/@]*:).+(?=@)|([?&]\w*password=)[^&\s]+")
_SECRETS: ContextVar[set[str] | None] = ContextVar("secrets", default=None)


@contextlib.contextmanager
def keeping_secrets() -> Iterator[None]:
    """Remember secrets while the block lasts."""
    token = _SECRETS.set(set())
    try:
        yield
    finally:
        _SECRETS.reset(token)


def keep_secret(*values: object) -> None:
    """Have `masked` hide these, also as a message, SQL or a URI would spell them."""
    if (secrets := _SECRETS.get()) is not None:
        for text in (str(value) for value in values if value is not None and str(value).strip()):
            for spelling in (text, quote(text, safe=""), text.replace("'", "''"), text.replace('"', '""')):
                # Python escapes a single quote only in text that has a double one too.
                secrets.update([spelling, repr(spelling)[1:-1], repr('"' + spelling)[2:-1]])


def masked(value: Any) -> Any:
    """Text, or plain data that holds some, with stars for each secret and for the password of any address."""
    if isinstance(value, Mapping):
        return {key: masked(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [*map(masked, value)]
    secrets = _SECRETS.get() or set()
    if not isinstance(value, str):
        return _MASK if str(value) in secrets else value
    for secret in sorted(secrets, key=len, reverse=True):
        value = value.replace(secret, _MASK)
    value = _IN_WHOLE_URI.sub(lambda match: (match[1] or match[2]) + _MASK, value)
    return _PASSWORDS.sub(lambda match: (match[1] or match[2]) + _MASK, value)
