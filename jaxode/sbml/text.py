"""From the bytes of a user's file to its text."""

import codecs

MOST_BYTES = 64 * 2**20  # Of a file, once it is unpacked. A larger one is refused before it can fill the memory.

# The encoding that some first bytes show. UTF-32 must come first, since one of its marks begins like one of UTF-16.
_MARKS = {codecs.BOM_UTF32_LE: "utf-32", codecs.BOM_UTF32_BE: "utf-32", codecs.BOM_UTF8: "utf-8-sig"}
_MARKS |= {codecs.BOM_UTF16_LE: "utf-16", codecs.BOM_UTF16_BE: "utf-16", b"<\0": "utf-16-le", b"\0<": "utf-16-be"}


def decoded(data: bytes) -> str:
    """Return a file's text, in the encoding that its first bytes show; or else in UTF-8, or failing that in cp1252.

    Ids and numbers are ASCII, so beyond a byte-order mark a wrong guess can affect only names and notes.
    """
    for mark, encoding in _MARKS.items():
        if data.startswith(mark):
            return data.decode(encoding, errors="replace")
    try:
        return data.decode("utf-8")
    except UnicodeDecodeError:
        return data.decode("cp1252", errors="replace")
