"""Turn a file's bytes into text. Only `detect` needs chardet, and only the driver calls it."""

import codecs
import logging
import re
from contextlib import suppress

from sparklsh.errors import InputError

log = logging.getLogger("sparklsh")

HEAD_BYTES = 1 << 20  # detection reads so much of a file: some rows, even of long vectors
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32-le"),
    (codecs.BOM_UTF32_BE, "utf-32-be"),
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF16_LE, "utf-16-le"),
    (codecs.BOM_UTF16_BE, "utf-16-be"),
)
_NOT_TEXT = {
    rb"PK\x03\x04|\xd0\xcf\x11\xe0": (
        "a spreadsheet or a zip archive, not text; try --format workbook, or unpack it"
    ),
    rb"(?s).{257}ustar[\0 ]|7z\xbc\xaf|Rar!\x1a|\xfd7zXZ": "an archive; unpack it",
    rb"\x1f\x8b": "compressed; its name must end in .gz",
    rb"\x28\xb5\x2f\xfd": "compressed; its name must end in .zst",
}
_WESTERN = "cp1252"
# chardet judges letters, so it would refuse a file that has only these: euro, quotes, dashes, etc.
_WESTERN_SIGNS = rb"[\x80\x85\x91-\x94\x96\x97\xa0\xa9\xae\xb0\xb2\xb5]|\xa3(?![A-Za-z])"
# Given only a few words, chardet may name a rare encoding, or have hardly any confidence.
# Taking its word then garbles more files, so they are refused.
_COMMON = re.compile(r"utf-(16|32)|cp(125\d|866|874|932|949)|iso8859-[257]$|koi8|gb|big5|euc|shift")
_LEAST_CONFIDENCE = 0.025  # two Polish names reach this
_SAMPLE_BYTES = 2048  # so many bytes of distinct words are plenty for chardet


def decode(path: str, head: bytes, encoding: str | None) -> tuple[str, str]:
    """Return the text of a file's first bytes, without a byte-order mark, and its encoding."""
    for magic, what in _NOT_TEXT.items():
        if re.match(magic, head):
            raise InputError(f"{path} is {what}")
    marked = next((name for mark, name in _MARKS if head.startswith(mark)), None)
    encoding = marked or encoding
    if not encoding:
        encoding = "utf-8" if is_unicode(head) else detect(path, sample(head))
    try:
        text = _as_text(head, encoding)
    except LookupError:
        raise InputError(f"'{encoding}' is not a known encoding") from None
    if text is None:
        raise InputError(f"{path} is not text in {encoding}; name its encoding with --encoding")
    return text.removeprefix("\ufeff"), codecs.lookup(encoding).name


def _as_text(head: bytes, encoding: str) -> str | None:
    """Decode bytes, or return None if that fails or gives more zeros than any text has."""
    with suppress(UnicodeError):
        text = codecs.getincrementaldecoder(encoding)().decode(head, final=len(head) < HEAD_BYTES)
        if text.count("\0") <= len(text) / 20:
            return text
    return None


def is_unicode(head: bytes) -> bool:
    """Say whether the bytes are UTF-8 or have a byte-order mark, so that nothing is to detect."""
    return any(head.startswith(mark) for mark, _ in _MARKS) or _as_text(head, "utf-8") is not None


def sample(head: bytes) -> bytes:
    """Pick the words that are not ASCII. Among a table's digits, chardet would overlook them."""
    if head.count(0) > len(head) / 20:  # UTF-16 or UTF-32
        return head[:_SAMPLE_BYTES]
    words = re.split(rb"[\x00-\x2f\x3a-\x3f]+", head)
    return b" ".join(dict.fromkeys(word for word in words if not word.isascii()))[:_SAMPLE_BYTES]


def detect(path: str, words: bytes) -> str:
    """Name the encoding of a `sample` that is not UTF-8, or refuse if it is in doubt."""
    import chardet

    is_utf8 = [_as_text(word, "utf-8") is not None for word in words.split()]
    if b"\0" not in words and 2 * sum(is_utf8) >= len(is_utf8):
        raise InputError(
            f"{path} mixes UTF-8 with another encoding, so no --encoding reads all of it; "
            "save it again in one"
        )
    if b"\0" not in words and re.sub(_WESTERN_SIGNS, b"", words).isascii():
        return _WESTERN
    found = chardet.detect_all(words, ignore_threshold=True, compat_names=False)
    best, confidence = found[0]["encoding"], found[0]["confidence"]
    # A few accents fit several code pages about as well, and the Western one is the most used.
    # Without this preference, twice as many files of a few words are garbled or refused.
    western = _as_text(words, _WESTERN)
    for other in found:
        is_close = other["encoding"] and 2 * other["confidence"] >= confidence
        if western and is_close and _as_text(words, str(other["encoding"])) == western:
            return _WESTERN
    if best and _COMMON.match(best) and confidence >= _LEAST_CONFIDENCE:
        return best
    guess = f" (it may be {best})" if best else ""
    raise InputError(f"{path} is not UTF-8; name its encoding with --encoding{guess}")


def warn_of_detected(encodings: set[str], given: str | None) -> None:
    legacy = sorted(name for name in encodings if not name.startswith("utf"))
    if legacy and not given:
        log.warning(
            "the input is not UTF-8; reading it as %s (--encoding names another)", ", ".join(legacy)
        )
