"""Makes real PDF, winmail.dat and S/MIME files, without the libraries that relayd reads them by."""

import struct
import subprocess
import zlib

from tests.lab import needs


def pdf(*pages, stream=None):
    """A page for each text. `stream` stands in for the drawing commands."""
    font = b"<</Type/Font/Subtype/Type1/BaseFont/Courier/Encoding/WinAnsiEncoding>>"
    kids = b" ".join(b"%d 0 R" % (4 + 2 * n) for n in range(len(pages)))
    objects = [
        b"<</Type/Catalog/Pages 2 0 R>>",
        b"<</Type/Pages/Count %d/Kids[%s]>>" % (len(pages), kids),
        font,
    ]
    for text in pages:
        lines = (b"<%s> Tj T*" % line.encode("cp1252").hex().encode() for line in text.split("\n"))
        drawn = zlib.compress(stream or b"BT /F 9 Tf 11 TL 40 800 Td %s ET" % b"\n".join(lines))
        objects += [
            b"<</Type/Page/Parent 2 0 R/MediaBox[0 0 595 842]/Resources<</Font<</F 3 0 R>>>>"
            b"/Contents %d 0 R>>" % (len(objects) + 2),
            b"<</Filter/FlateDecode/Length %d>>\nstream\n%s\nendstream" % (len(drawn), drawn),
        ]
    file, table = b"%PDF-1.4\n", b"xref\n0 %d\n0000000000 65535 f \n" % (len(objects) + 1)
    for number, each in enumerate(objects, 1):
        table += b"%010d 00000 n \n" % len(file)
        file += b"%d 0 obj\n%s\nendobj\n" % (number, each)
    trailer = b"trailer<</Root 1 0 R/Size %d>>\nstartxref\n%d\n" % (len(objects) + 1, len(file))
    return file + table + trailer + b"%%EOF\n"


def winmail(files=(), rtf=None, html=None, body=None, page=1252, own_page=1252):
    """As [MS-OXTNEF] lays it out. Outlook keeps the body as RTF, in a MAPI property."""

    def attribute(level, id, data):
        head = struct.pack("<BII", level, id, len(data))
        return head + data + struct.pack("<H", sum(data) & 0xFFFF)

    made = struct.pack("<IH", 0x223E9F78, 1) + attribute(1, 0x89006, struct.pack("<I", 0x10000))
    made += attribute(1, 0x69007, struct.pack("<II", own_page, 0))
    if body:
        made += attribute(1, 0x2800C, body + b"\0")
    if html or body:
        listed = struct.pack("<IHHI", 1 + bool(html), 0x0003, 0x3FDE, page)
        if html:
            listed += struct.pack("<HHII", 0x0102, 0x1013, 1, len(html)) + html
        made += attribute(1, 0x69003, listed + bytes(-len(listed) % 4))
    if rtf:
        stored = struct.pack("<II4sI", len(rtf) + 12, len(rtf), b"MELA", 0) + rtf
        head = struct.pack("<IHHII", 1, 0x0102, 0x1009, 1, len(stored))
        made += attribute(1, 0x69003, head + stored + bytes(-len(stored) % 4))
    for name, data in files:
        made += attribute(2, 0x69002, struct.pack("<HiHHI", 1, -1, 0, 0, 0))
        made += attribute(2, 0x18010, name.encode() + b"\0") + attribute(2, 0x6800F, data)
    return made


def smime(folder, inner, encrypt=False):
    """The DER that OpenSSL makes of a MIME entity, streamed as mail programs do."""
    openssl, key, cert = needs.program("openssl"), folder / "key.pem", folder / "cert.pem"
    request = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=provider"
    subprocess.run(
        [openssl, *request.split(), "-keyout", key, "-out", cert], check=True, capture_output=True
    )
    sign = ["-sign", "-nodetach", "-signer", cert, "-inkey", key]
    how = ["-encrypt", "-recip", cert] if encrypt else sign
    command = [openssl, "cms", "-stream", "-outform", "DER", *how]
    return subprocess.run(command, input=inner, check=True, capture_output=True).stdout
