"""Text files as UTF-8 without a byte-order mark."""

from __future__ import annotations

import codecs
import re
import shutil
from pathlib import Path

from svypolars.errors import SurveyError
from svypolars.files.notices import notice
from svypolars.files.options import option
from svypolars.files.sources import Source, cut_short

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def _marked(head: bytes) -> str | None:
    """The encoding that a byte-order mark shows, or the zeros in every other byte of UTF-16."""
    for mark, encoding in _MARKS.items():
        if head.startswith(mark):
            return encoding
    even, odd = (head[start::2].count(0) > len(head) / 4 for start in (0, 1))
    return None if even == odd else "utf-16-be" if even else "utf-16-le"


def _is_unfinished(error: UnicodeError) -> bool:
    """Whether the bytes end within a character."""
    return bool(re.search("unexpected end of data|truncated data|incomplete multibyte sequence", str(error)))


def _first_bad_line(source: Source, is_known: bool) -> int | None:
    """The first line that is not UTF-8. `is_known` says that the file is meant to be."""
    with source.path.open("rb") as file:
        while block := file.read(2**18) + file.readline():
            try:
                is_known |= not block.isascii() and bool(block.decode())
            except UnicodeDecodeError as error:
                # A last letter of Windows-1252, such as é, also looks like the start of a longer character.
                rest = block[error.start :]
                if _is_unfinished(error) and (
                    is_known or not block[: error.start].isascii() or len(rest) > 1 or rest < b"\xc4"
                ):
                    raise cut_short(source, "a character") from error
                position = file.tell() - len(block) + error.start
                file.seek(0)
                starts = range(0, position, 2**22)
                return 1 + sum(file.read(min(2**22, position - start)).count(b"\n") for start in starts)
    return None


def _is_mostly_utf8(source: Source) -> bool:
    """Text in a code page hardly ever forms UTF-8's sequences of several bytes by chance."""
    text = source.head(2**22).decode(errors="replace")
    bad = text.count("\ufffd")
    return len(text) - len(text.encode("ascii", errors="ignore")) - bad > bad


def _notice_code_page(title: str, fault: str) -> None:
    """Warn that a file's text is taken for Windows-1252."""
    remedy = f"It is read as Windows-1252; confirm or change that with {option('encoding', 'cp1252')}."
    notice("encoding_guessed", title, f"{fault} {remedy}")


def decoded_text(title: str, content: bytes) -> str:
    """One value or label of a file that does not say its encoding: UTF-8 if it can be, and else Windows-1252."""
    try:
        return content.decode()
    except UnicodeDecodeError:
        text = content.decode("cp1252", errors="replace")
        _notice_code_page(title, f"{title} has text that is not UTF-8, such as {text[:40]!r}.")
        return text


def as_utf8(source: Source, encoding: str | None, folder: Path) -> Source:
    """The file itself if it can serve, else a copy in `folder`."""
    head = source.head(4096)
    encoding = _marked(head) or encoding
    if encoding is None and b"\0" in head:
        zero_line = head.partition(b"\0")[0].count(b"\n") + 1
        raise SurveyError(
            f"{source.title} is neither text nor a known format: line {zero_line:,} has a zero byte. "
            f"Give its {option('format')} or, to read it as text all the same, its {option('encoding')}."
        )
    if encoding is None or codecs.lookup(encoding).name == "utf-8":
        if (line := _first_bad_line(source, bool(encoding))) is None:
            return source
        fault = f"{source.title} is not UTF-8 at line {line:,}."
        if encoding:
            raise SurveyError(f"{fault} Give another {option('encoding')}, such as 'cp1252'.")
        if _is_mostly_utf8(source):
            raise SurveyError(f"{fault} Other lines are, so repair that one, or give {option('encoding')}.")
        _notice_code_page(source.title, fault)
        encoding = "cp1252"
    copy = source.copy_in(folder)
    try:
        with (
            source.path.open(encoding=encoding, newline="") as original,
            copy.path.open("w", encoding="utf-8", newline="") as file,
        ):
            shutil.copyfileobj(original, file, 2**20)
    except UnicodeError as error:
        if _is_unfinished(error):
            raise cut_short(source, "a character") from error
        raise SurveyError(f"{source.title} is not valid {encoding}. Give the right {option('encoding')}.") from error
    return copy
