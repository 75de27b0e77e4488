"""The legacy encoding of a file that marks none, told by the column names that it makes readable."""

from ems_features.ingest.formats.files import FALLBACK_ENCODING
from ems_features.recognise.guess import Guess, Trust
from ems_features.recognise.sample import Sample
from ems_features.recognise.words import known, words_of

_ENCODINGS = ("gb18030", "cp932", "cp949", "cp950", "cp1251", "cp1250")


def guess_encoding(sample: Sample) -> Guess | None:
    """Return the encoding under which more names have known words than they have as read."""
    names = {name for header in sample.headers for name in header if not name.isascii()}
    try:
        # A byte that Windows-1252 lacks is lost, but must keep its place among pairs of bytes.
        written = [name.replace("\ufffd", "\xa0").encode(FALLBACK_ENCODING) for name in names]
    except UnicodeEncodeError:
        return None

    def understood(encoding: str) -> int:
        return sum(len(known(words_of(name.decode(encoding, "replace")))) for name in written)

    best = max(_ENCODINGS, key=understood)
    if understood(best) < understood(FALLBACK_ENCODING) + 2:
        return None
    return Guess(best, Trust.GUESS, "the column names make sense in it")
