"""Opens PDF, RTF, winmail.dat (TNEF), opaque S/MIME and xls, in a process with limits.

Their libraries can be made to loop or to fill the memory, and a thread cannot be stopped. The
process runs this file as a script, so it imports nothing of relayd and starts quickly.
"""

import base64
import io
import json
import re
import resource
import subprocess
import sys
from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import Any, NamedTuple

MAX_CPU_SECONDS = 4
MAX_MEMORY = 512 * 1024 * 1024
MAX_PAGES = 50
MAX_OUTPUT = 16_000_000

# The code pages of Windows that Python does not know as cpNNN.
_CODE_PAGES = {
    **{28590 + part: f"iso8859-{part}" for part in (*range(1, 10), 13, 15)},
    708: "iso8859-6",
    1200: "utf-16-le",
    1201: "utf-16-be",
    10000: "mac-roman",
    20127: "ascii",
    20866: "koi8-r",
    20932: "euc-jp",
    20936: "gb2312",
    21866: "koi8-u",
    38598: "iso8859-8",
    50220: "iso2022-jp-ext",
    50221: "iso2022-jp-ext",
    50225: "iso2022-kr",
    51932: "euc-jp",
    51936: "gb2312",
    51949: "euc-kr",
    52936: "hz",
    54936: "gb18030",
    65000: "utf-7",
    65001: "utf-8",
}


class Content(NamedTuple):
    """One thing that a document holds."""

    type: str  # a MIME type
    name: str  # empty for the document's own text
    data: bytes


class UnreadableError(Exception):
    """A document cannot be read. The text says why, for the duty officer."""


def kind_of(data: bytes, mime_type: str) -> str | None:
    """Return the kind of document, or None. Senders' MIME types are often wrong."""
    if b"%PDF-" in data[:1024]:
        return "pdf"
    if data.startswith(b"\x78\x9f\x3e\x22"):
        return "tnef"
    if data.startswith(b"{\\rtf"):
        return "rtf"
    pkcs7 = b"\x06\x09\x2a\x86\x48\x86\xf7\x0d\x01\x07"  # the start of its object identifier
    return "smime" if pkcs7 in data[:20] or mime_type.endswith("pkcs7-mime") else None


def unpack(kind: str, data: bytes, seconds: float) -> tuple[list[Content], str]:
    """Return what could be read, and why the rest could not. Blocks for up to `seconds`."""
    command = [sys.executable, "-P", __file__, kind]
    try:
        done = subprocess.run(
            command, input=data, capture_output=True, timeout=max(seconds, 0), check=True
        )
        contents, fault = json.loads(done.stdout)
    except (subprocess.SubprocessError, ValueError):
        return [], "it takes too much time or memory"
    except OSError as error:
        return [], f"its reader could not be started ({error.strerror})"
    return [Content(type, name, base64.b64decode(data)) for type, name, data in contents], fault


def _pdf(data: bytes, found: list[Content]) -> None:
    from pypdf import PdfReader

    reader = PdfReader(io.BytesIO(data))
    if reader.is_encrypted and not reader.decrypt(""):
        raise UnreadableError("it needs a password")
    if len(reader.pages) > MAX_PAGES:
        raise UnreadableError(f"it has over {MAX_PAGES} pages")
    pages = [
        page.extract_text(extraction_mode="layout", layout_mode_strip_rotated=False)
        if "/Contents" in page
        else ""
        for page in reader.pages
    ]
    for index, page in enumerate(reader.pages):
        # The layout mode keeps columns, but misses text that is drawn through a form.
        plain = page.extract_text()
        if len("".join(plain.split())) > len("".join(pages[index].split())):
            pages[index] = plain
    text = re.sub(r"\n\s*\n", "\n\n", "\n".join(pages))
    if len(re.findall("[\x00-\x08\ue000-\uf8ff\ufffd]", text)) > len(text) // 100:
        raise UnreadableError("its fonts do not say which letters they draw")
    if text.strip():
        found.append(_text("plain", text))
    found += [
        Content("application/octet-stream", name or "file", each)
        for name, files in reader.attachments.items()
        for each in files
    ]
    for number, (page, words) in enumerate(zip(reader.pages, pages, strict=True), 1):
        if not words.strip() and (page.images or not text.strip()):
            raise UnreadableError(f"page {number} has no text, and may be a scan")


def _rtf(data: bytes, found: list[Content]) -> None:
    from striprtf.striprtf import rtf_to_text

    read: Callable[..., str] = rtf_to_text
    found.append(_text("plain", read(data.decode("cp1252", "replace"), errors="replace")))


def _tnef(data: bytes, found: list[Content]) -> None:
    from tnefparse import TNEF, codepage

    # tnefparse knows few code pages, and would read a body in any other as cp1252.
    codepage.CODEPAGE_MAP.update(_CODE_PAGES)
    library: Any = codepage.Codepage
    library.decode = lambda self, body: body
    message, fault = TNEF(data), ""
    if message.body or message.htmlbody:
        try:
            found.append(_tnef_body(message))
        except UnreadableError as error:
            fault = str(error)  # its attachments can still be read
    elif message.rtfbody:
        _rtf(message.rtfbody.rstrip(b"\0"), found)
    for number, each in enumerate(message.attachments, 1):
        name = f"file {number}"
        with suppress(ValueError):
            name = str(each.long_filename()) or name
        found.append(Content("application/octet-stream", name, bytes(each.data)))
    if not (found or fault) or not all(each.good_checksum for each in message.objects):
        found.clear()  # it may have been cut in mid-sentence
        fault = "it is damaged"
    if fault:
        raise UnreadableError(fault)


def _tnef_body(message: Any) -> Content:
    """Return the plain or HTML body, decoded by its code page. Raises UnreadableError."""
    from tnefparse.properties import MAPI_INTERNET_CODEPAGE

    body = message.body or message.htmlbody
    pages = (each.data for each in message.mapiprops if each.name == MAPI_INTERNET_CODEPAGE)
    encodings = [_CODE_PAGES.get(page, f"cp{page}") for page in pages]
    # The body attribute is in the file's own code page. Only UTF-8 shows by itself that it is not.
    if message.codepage and any(each.data is body for each in message.objects):
        encodings = ["utf-8", message.codepage]
    subtype = "plain" if message.body else "html"
    if isinstance(body, str) or not encodings:
        return _text(subtype, body)
    for encoding in (*encodings, "ascii"):
        with suppress(LookupError, UnicodeError):
            return _text(subtype, body.decode(encoding))
    raise UnreadableError(f"its text cannot be read in its code page, {encodings[-1]}")


def _smime(data: bytes, found: list[Content]) -> None:
    from asn1crypto.cms import ContentInfo

    info = ContentInfo.load(data)
    if info["content_type"].native != "signed_data":
        raise UnreadableError("it is encrypted")
    content = info["content"]["encap_content_info"]["content"].native
    if content:  # a detached signature has none
        found.append(Content("message/rfc822", "", content))


def sheets(workbook: io.BytesIO) -> Iterator[tuple[str, bool, list[list[Any]], list[Any]]]:
    """Yield each sheet's name, whether it is hidden, its rows, and its merged ranges."""
    import python_calamine as calamine

    book = calamine.CalamineWorkbook.from_filelike(workbook)
    for about in book.sheets_metadata:
        if about.typ == calamine.SheetTypeEnum.WorkSheet:
            sheet = book.get_sheet_by_name(about.name)
            hidden = about.visible != calamine.SheetVisibleEnum.Visible
            rows = sheet.to_python(skip_empty_area=False)
            yield about.name, hidden, rows, sheet.merged_cell_ranges or []


def _xls(data: bytes, found: list[Content]) -> None:
    for name, *facts in sheets(io.BytesIO(data)):
        text = json.dumps(facts, ensure_ascii=False, default=lambda time: str(time).zfill(8))
        found.append(Content("application/json", name, text.encode()))


def _text(subtype: str, text: str | bytes) -> Content:
    data = text.encode(errors="replace") if isinstance(text, str) else text
    return Content(f"text/{subtype}", "", data.rstrip(b"\0"))


_READERS: dict[str, Callable[[bytes, list[Content]], None]] = {
    "pdf": _pdf,
    "rtf": _rtf,
    "tnef": _tnef,
    "smime": _smime,
    "xls": _xls,
}


def _main(kind: str) -> None:
    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
    resource.setrlimit(resource.RLIMIT_CPU, (MAX_CPU_SECONDS, MAX_CPU_SECONDS))
    resource.setrlimit(resource.RLIMIT_AS, (MAX_MEMORY, MAX_MEMORY))
    sys.stderr = io.StringIO()  # the libraries' warnings, which have no bound
    found: list[Content] = []
    fault = ""
    try:
        _READERS[kind](sys.stdin.buffer.read(), found)
    except UnreadableError as error:
        fault = str(error)
    except ImportError as error:
        fault = f"the package {error.name} is missing; install relayd again"
    except Exception:  # noqa: BLE001  the libraries raise anything on a damaged file
        fault = "it is damaged"
    if sum(len(each.data) for each in found) > MAX_OUTPUT:
        found, fault = [], "it unpacks to too much"
    contents = [(type, name, base64.b64encode(data).decode()) for type, name, data in found]
    json.dump([contents, fault], sys.stdout)


if __name__ == "__main__":
    _main(sys.argv[1])
