"""What must hold for any bytes at all, parser by parser, and the samples to start from."""

import asyncio
import binascii
import io
import json
import re
import tempfile
import wave
from contextlib import suppress
from functools import cache
from pathlib import Path
from xml.etree.ElementTree import fromstring, tostring

from relayd.bulletin.decode import decode
from relayd.bulletin.heading import Heading
from relayd.bulletin.model import Mode, as_json
from relayd.bulletin.parse import parse
from relayd.bulletin.text import fingerprint, mark_as_exercise, tidy, wrap
from relayd.channels.base import Message
from relayd.channels.cap.geojson import load_features
from relayd.channels.cap.settings import CapSettings
from relayd.channels.cap.writer import write
from relayd.channels.email import session
from relayd.channels.email.greeting import Greeting, read_greeting
from relayd.channels.fax.hylafax import judge
from relayd.channels.fax.modem import at as commands
from relayd.channels.fax.modem import t30
from relayd.channels.fax.modem.call import ModemError
from relayd.channels.sms import providers as sms
from relayd.channels.voice.speech import read_recording
from relayd.channels.wis2.documents import announced_files
from relayd.compose import tables
from relayd.compose.content import Request
from relayd.compose.drafting import draft
from relayd.compose.quakeml import read_quakeml
from relayd.config.drafting import DraftingSettings
from relayd.dispatch.drafted import Drafted, unpacked
from relayd.dispatch.products import Product
from relayd.errors import InputError
from relayd.events.event import Event
from relayd.events.model import EventMessage, Facts
from relayd.events.states import apply
from relayd.formats import wmo as frames
from relayd.formats.feeds import read_feed
from relayd.formats.notifications import read_notification
from relayd.net.hfaxd import protocol as hfaxd
from relayd.receipts.parse import MAX_DETAIL, Kind, read_receipt
from relayd.relay.extract import bulletins
from relayd.relay.trust import objection
from relayd.reports.answer_table import read_time
from relayd.reports.imports import read_import
from relayd.roster.read import read_roster
from relayd.sources.mail.bodies import contents
from tests.bulletin.samples import NOW, WATCH
from tests.compose import seismic
from tests.live import SAMPLES
from tests.receipts import letters
from tests.sources import cap_kit

HEADING = Heading("WEME40", "XXXX", "312356")
_CAP = CapSettings(sender="a@centre.example", folder="cap", base_url="https://centre.example/")
_RELAYED = "TSUNAMI MESSAGE NUMBER 1\nISSUED AT 1425Z 10 MAR 2030\nLEAVE.\nEND OF MESSAGE\n"
# All that may be taken off the top of a bulletin, without its spaces.
ENVELOPE = re.compile(r"(?:\d{8}(?:AN|BI|0[01]))?(?:ZCZC)?\d*(?:AN)?\d*")


def squeezed(text):
    return "".join(text.split())


def bulletin(data):
    try:
        read = parse(data, NOW)
    except InputError:
        return
    if read.cap:
        return
    heading, kept = squeezed(str(read.heading or "")), squeezed(read.text).upper()
    given = squeezed(tidy(decode(data)[0])).upper()
    ends = [end for end in (heading + kept, f"{heading}{kept}NNNN") if given.endswith(end)]
    assert any(ENVELOPE.fullmatch(given.removesuffix(end)) for end in ends), "a word was lost"
    assert re.fullmatch(r"[\n -~]+", read.ascii)
    assert read.title and len(read.title) <= 200 and len(read.title.splitlines()) == 1
    lines = wrap(read.ascii, frames.COLUMNS)
    assert max(map(len, lines)) <= frames.COLUMNS
    assert squeezed("".join(lines)) == squeezed(read.ascii)
    assert fingerprint("\n".join(lines)) == fingerprint(read.text)
    json.dumps(as_json(read), ensure_ascii=False, allow_nan=False).encode()
    apply({}, EventMessage("1", 1, NOW, "", Facts.of(read)))
    if len(data) < 1000:
        assert parse(mark_as_exercise(read.text).encode(), NOW).mode is not Mode.REAL


def cap(data):
    """Whatever is read as CAP can be sent as text, and written again as well-formed CAP."""
    try:
        read = parse(data, NOW)
    except InputError:
        return
    assert re.fullmatch(r"[\n -~]+", read.ascii) and len(read.title.splitlines()) == 1
    json.dumps(as_json(read), ensure_ascii=False, allow_nan=False).encode()
    message = EventMessage("1", 1, NOW, "", Facts.of(read))
    alerts = Event("e", read.mode, (message,)).alerts(message, read.level)
    ours = Message("20300310-143000-abcdef", read, None, NOW, alerts=alerts)
    written = fromstring(tostring(write(ours, _CAP, "Centre"), "utf-8"))
    assert (written.findtext("{*}status") == "Actual") == (read.mode is Mode.REAL)


def feed(data):
    with suppress(InputError):
        assert all(repr(each).encode() for each in read_feed(data))


def notification(data):
    with suppress(InputError):
        read = read_notification(data)
        assert read.key.encode() and json.dumps([read.data_id, read.url, read.digest])
        read.check(data)


def wmo(data):
    with suppress(InputError):
        length, kind = frames.read_prefix(data[:10])
        assert 0 <= length <= frames.MAX_MESSAGE_BYTES and kind in ("AN", "BI", "FX")
    with suppress(InputError):
        kept, given = b"".join(parts := frames.split_file(data)), data
        if len(parts) > 1:
            given = frames.from_utf16(data)
        for nothing in (rb"AN|BI|FX|\xef\xbb\xbf", rb"[^!-/:-~]"):  # prefixes and padding
            kept, given = re.sub(nothing, b"", kept), re.sub(nothing, b"", given)
        assert re.sub(b"[ANBIFX]", b"", kept) == re.sub(b"[ANBIFX]", b"", given), "text was lost"
    reader, found = frames.SocketReader(), []
    behind = frames.GtsMessage("id", HEADING, ("TSUNAMI",), NOW).envelope("001")
    for piece in (data[: len(data) // 2], data[len(data) // 2 :], frames.for_socket(behind)):
        found += reader.feed(piece)
    found += reader.pause()
    assert found[-1] == frames.Frame(behind), "what came before cost the next message"
    telegram = frames.GtsMessage("id", HEADING, tuple(data.decode("latin-1").split("\n")[:50]), NOW)
    envelope = telegram.envelope("001")
    assert (envelope.count(frames.SOH), envelope.count(frames.ETX)) == (1, 1)
    for framed in (envelope, frames.as_record(envelope), frames.for_socket(envelope)):
        assert frames.split_file(framed * 2) == [envelope] * 2
    assert frames.read_prefix(frames.for_socket(envelope)[:10]) == (len(envelope), "AN")
    assert len(re.findall(r"(?im)^ *NNNN", telegram.mail_body())) == 1


def t30_frames(data):
    if frame := t30.parse_frame(data):
        checksum = binascii.crc_hqx(frame.encode().translate(t30.MIRROR), 0xFFFF) ^ 0xFFFF
        assert t30.parse_frame(frame.encode() + checksum.to_bytes(2).translate(t30.MIRROR)) == frame
        assert str(frame).isprintable()
    station = t30.parse_id(data)
    assert re.fullmatch(r'[^";\\]{0,20}', station) and station.isascii() and station.isprintable()
    assert t30.parse_id(t30.encode_id(station)) == station.strip()
    for ecm in (False, True):
        terms = t30.negotiate(data, t30.SPEEDS, ecm=ecm)
        for speed in terms.speeds if terms else ():
            echo = t30.negotiate(terms.dcs(speed), t30.SPEEDS, ecm=ecm)
            assert (echo.coding, echo.ecm) == (terms.coding, terms.ecm)
            assert (echo.length, echo.row_ms) == (terms.length, terms.row_ms)
            assert ecm or not terms.ecm
    count = 1 + sum(data[:1])
    again = t30.frames_to_repeat(data[1:], count)
    assert again and set(again) <= set(range(count))


def modem_lines(pieces):
    heard, lines = commands.Replies(), []
    for piece in pieces:
        heard.feed(piece)
        lines += iter(heard.line, None)
    return lines


def at(data):
    with suppress(ModemError):
        lines = modem_lines([data])
        assert lines == modem_lines([data[: len(data) // 2], data[len(data) // 2 :]])
        for line in lines:
            assert line.isascii() and line.isprintable()
            assert line.startswith(commands.result_of(line) or "")
            assert all(0 <= value < 2**16 for value in commands.fields(line))
            commands.classes(line)
    with suppress(ModemError):
        heard = commands.Replies()
        heard.feed(data)
        heard.block()
        heard = commands.Replies()
        heard.feed(b"\r\n\xff" + commands.shield(data) + b"\x10\x03\r\nOK\r\n")
        assert (heard.block(), heard.line()) == (b"\xff" + data, "OK")


def hfaxd_replies(data):
    reader = hfaxd.ReplyReader()
    with suppress(hfaxd.HfaxdError):
        for reply in filter(None, map(reader.feed, data.splitlines())):
            assert str(reply).isprintable() and len(reply.text) <= 500
            with suppress(hfaxd.HfaxdError):
                assert 0 < hfaxd.data_port(reply) < 2**16
            with suppress(hfaxd.HfaxdError):
                assert hfaxd.file_time(reply).tzinfo
    with suppress(hfaxd.HfaxdError):
        record = hfaxd.job_record(data)
        outcome = judge(1, record, NOW)
        assert outcome.detail.isprintable()
        assert outcome.verdict.name != "ACCEPTED" or record.pages_sent >= record.pages > 0
    for fax in hfaxd.received_faxes(data):
        assert hfaxd.received_path(fax.name).count("/") == 1 and fax.sender.isprintable()
    hfaxd.tagged_job(data, "tag")
    assert all(map(str.isprintable, hfaxd.server_status(data).modems))


def sms_reply(data):
    body, vonage = data.decode(errors="replace"), sms.PROVIDERS["vonage"]
    code = sms.provider_code(vonage, body)
    assert code != vonage.yes or "0" in body
    assert sms.refusal(body, vonage, code) in sms.Refusal
    assert sms.tells_of_failure(f"ERROR {body}")


def receipt(data):
    read = read_receipt(data)
    assert read.findings and len(read.detail) <= MAX_DETAIL
    assert all(map(str.isprintable, (read.detail, read.subject, read.sender, read.bulletin)))
    words = [*read.references, *(address for f in read.findings for address in f.addresses)]
    "".join(words).encode()  # as the journal will
    assert read_receipt(b"Auto-Submitted: auto-replied\n" + data).kind is not Kind.REPLY


class Wire:
    def set_protocol(self, _): ...
    def write(self, _): ...
    def abort(self): ...


async def smtp_results(pieces):
    link = session.Session(Wire(), Greeting(pipelining=True), lambda _: None)
    awaited = [link.body(b"") for _ in range(3)]
    for piece in pieces:
        link.data_received(piece)
    link.connection_lost(None)
    return [r if isinstance(r := each.result(), session.Reply) else None for each in awaited]


@cache
def runner():
    return asyncio.Runner()


def smtp(data):
    run = runner().get_loop().run_until_complete
    results = run(smtp_results([data]))
    if len(data) <= session.MAX_REPLY_BYTES:
        assert results == run(smtp_results([data[: len(data) // 2], data[len(data) // 2 :]]))
    codes = re.findall(rb"(?m)^(\d\d\d)(?: |\r*$)", data)
    for reply, code in zip(filter(None, results), codes, strict=False):
        assert reply.code == int(code), "a reply was paired with the wrong command"
        assert not re.search(r"[\x00-\x1f\x7f-\x9f]", str(reply))
        assert len(str(reply)) <= session.MAX_DETAIL


def authentication(data):
    header, address = data.decode(errors="replace"), "alerts@provider.example"
    if not objection([header], "mx.example", address):
        words = re.sub(r'["\s]', "", header.lower())
        assert "pass" in words and "provider.example" in words
    # Our server quotes what the sender chose, and nothing below its header counts.
    quoted = re.sub(r'(["\\])', r"\\\1", header)
    ours = f'mx.example; spf=fail reason="{quoted}" smtp.mailfrom=other.test'
    assert objection([ours, header], "mx.example", address)


def relayed_mail(data):
    given = contents(data, open_documents=False)
    assert all(text.raw.strip() for text in given.texts)
    # Whatever stands around a bulletin, its lines are passed on together.
    around = data.decode(errors="replace")
    assert any(
        squeezed(_RELAYED) in squeezed(each) for each in bulletins(f"{around}\n\n{_RELAYED}")
    )


def quakeml(data):
    with suppress(InputError):
        read = read_quakeml(data)
        quake = read.earthquake
        assert read.id.isprintable() and 0 <= (quake.depth_km or 0) <= 800
        assert abs(quake.latitude or 0) <= 90 and abs(quake.longitude or 0) <= 180
        text = draft(DraftingSettings(), Request(quake), NOW).text
        assert parse(text.encode(), NOW).mode is Mode.REAL


@cache
def scratch():
    return tempfile.TemporaryDirectory()


def saved(name, data):
    (path := Path(scratch().name) / name).write_bytes(data)
    return path


def roster(data):
    with suppress(InputError):
        read = read_roster(saved("roster.csv", data), "GR")
        for contact in read.contacts:
            if contact.problem:
                assert f"{contact.place}: {contact.problem}" in (*read.errors, *read.warnings)
            elif contact.channel == "email":
                assert re.fullmatch(r'[^\s@<>",;]+@[a-z0-9.-]+', contact.address)
                assert contact.address.isascii()
            else:
                assert re.fullmatch(r"\+[0-9]{4,20}", contact.address)
        json.dumps([read.errors, read.warnings], ensure_ascii=False).encode()


def greeting(data):
    banner, _, limits = data.decode(errors="replace").partition("\n")
    read = read_greeting(banner, {"limits": limits})
    assert read.most_messages is None or read.most_messages >= 1
    assert read_greeting(f"{banner} Exim", {"limits": limits}).most_messages <= 10


def geojson(data):
    with suppress(InputError):
        for feature in load_features(saved("areas.geojson", data)).values():
            json.dumps(feature.geocodes, ensure_ascii=False).encode()
            for polygon in feature.polygons:
                assert len(polygon.corners) >= 4 and polygon.corners[0] == polygon.corners[-1]
                assert all(abs(x) <= 180 and abs(y) <= 90 for x, y in polygon.corners)
                assert re.fullmatch(r"[-0-9., ]+", polygon.text)


def announcement(data):
    assert all("/" not in name for name in announced_files(data, _CAP.base_url))


@cache
def watch():
    return parse(WATCH.encode(), NOW)


def draft_facts(data):
    """The facts that travel beside a draft can always be applied to a text, and stored."""
    if drafted := unpacked(data.decode(errors="replace")):
        assert unpacked(drafted.packed()) == drafted
        facts = Facts.of(drafted.applied_to(watch()))
        json.dumps(facts.stored(), ensure_ascii=False, allow_nan=False).encode()
        apply({}, EventMessage("1", 1, NOW, "", facts))


def answers(data):
    with suppress(InputError):
        read = read_import(data, "answers.csv")
        json.dumps(read, ensure_ascii=False).encode()
        for cell in (each[name] for each in read["answers"] for name in ("ts1", "ts2")):
            with suppress(ValueError):
                assert read_time(cell, NOW)[0].tzinfo


def drafting_tables(data):
    path, warnings = saved("table.csv", data), []
    with suppress(InputError):
        for point in tables.read_forecast_points(path, NOW, "GREECE", warnings.append):
            assert point.name and abs(point.latitude) <= 90 and abs(point.longitude) <= 180
    with suppress(InputError):
        assert all(0 <= n < 1e6 for n in tables.read_travel_times(path, warnings.append).values())
    with suppress(InputError):
        for gauge in tables.read_gauges(path, NOW, "GREECE", warnings.append):
            assert gauge.time.tzinfo and 0 <= gauge.amplitude_m <= 99


def recording(data):
    with suppress(InputError):
        assert len(read_recording(saved("opening.wav", data))) <= len(data)


def _wav():
    with wave.open(file := io.BytesIO(), "wb") as sound:
        sound.setparams((1, 2, 8000, 0, "NONE", ""))
        sound.writeframes(bytes(40))
    return file.getvalue()


def _packed_draft():
    it = watch()
    facts = it.provider, it.number, it.phase, NOW, it.earthquake, it.statements
    return Drafted(Product("national", language="el"), "0", *facts, it.forecast_points[:2]).packed()


_TELEGRAM = frames.GtsMessage("id", HEADING, ("TSUNAMI TEST", "NNNN"), NOW).envelope("001")
_BULLETINS = [WATCH, f"ZCZC 123\n{HEADING} CCA\nΑΣΚΗΣΗ\tİZMİR 1½ M\nNNNN\n", "THIS IS A TEST."]
_JOB = b"state:7\ntotdials:1\nnpages:1\ntotpages:1\nstatus:a\\\nb\ncsi:+1\nsignalrate:14400 bit/s\n"
_PARAMETERS = "".join(
    f"<parameter><valueName>{name}</valueName><value>{value}</value></parameter>"
    for name, value in {
        "EventLatLon": "36.0,25.0 0",
        "EventDepth": "10 miles",
        "EventOriginTime": "2030-03-10T14:20:00-00:00",
        "predictedArrivalTime": '"Pylos, Greece";2030-03-10T14:50:00-00:00;36.9;21.7',
    }.items()
)
_NOTIFICATION = (
    b'{"properties": {"data_id": "a", "pubtime": "2030-03-10T14:26:00Z", "integrity": {"method": '
    b'"sha512", "value": "AAAA"}, "content": {"encoding": "base64", "value": "AAAA"}}, '
    b'"links": [{"rel": "canonical", "href": "https://a.example/a", "length": 3}]}'
)

# By name: the check, and its seeds.
TARGETS = {
    "bulletin": (
        bulletin,
        [
            *(text.encode(page) for text in _BULLETINS for page in ("utf-8", "utf-16")),
            "TSUNAMI TEST ΑΣΚΗΣΗ".encode("cp1253"),
            b"\xff" * 200,
            frames.for_socket(_TELEGRAM),
        ],
    ),
    "cap": (
        cap,
        [
            cap_kit.alert().encode(),
            cap_kit.alert(
                "b", cap_kit.info("Cancellation"), cap_kit.RAIN, kind="Cancel", after="a"
            ).encode(),
            cap_kit.alert(
                "c", cap_kit.info(more=_PARAMETERS), status="Test", version="1.1"
            ).encode(),
        ],
    ),
    "feed": (
        feed,
        [
            cap_kit.atom("https://a.example/1.xml", cap_kit.alert()).encode(),
            b"<rss><channel><item><link>a</link><pubDate>1 Jan 2031 00:00 GMT</pubDate></item>"
            b"</channel></rss>",
        ],
    ),
    "notification": (notification, [_NOTIFICATION]),
    "wmo": (
        wmo,
        [
            _TELEGRAM * 2,
            frames.as_record(_TELEGRAM) * 2,
            frames.for_socket(_TELEGRAM),
            b"0000000701\r\r\nTEXT0000000701\r\r\nMORE",
        ],
    ),
    "t30": (t30_frames, [b"\xff\x13\x80\x00\xee\xf8\x44\0\0", b"\x00\xee\xf8\x44", b"0010 555+"]),
    "at": (
        at,
        [
            b"\r\nCONNECT\r\n\xff\x13\x10\x10\x10\x1a\x10\x03\r\nOK\r\n",
            b"0,1,2.0\r\n(0-5),24,48\r\n+FCS:0,5,0,2\r\nNO CARRIER\r\n",
        ],
    ),
    "hfaxd": (
        hfaxd_replies,
        [
            b"220-a\r\n b\r\n220 c\r\n229 (|||4000|)\r\n227 (127,0,0,1,15,160)\r\n",
            b"213 20311231235800\r\n",
            _JOB,
            b"fax000001.tif|1956527880|2| |+1 555\r\n12|tag\r\nttyS0|Running and idle\r\n",
        ],
    ),
    "sms_reply": (sms_reply, [b'{"messages": [{"status": "9"}]}', b"ERR: 301, No credit left"]),
    "receipt": (
        receipt,
        [
            letters.dsn(
                "id", arrival="Wed, 31 Dec 2031 23:58:00 +0000", returned="Message-ID: <a>"
            ),
            letters.mdn("id"),
            letters.mail("Your message to all@b.test was rejected.", "all-owner@b.test", "No"),
            letters.mail("<body>a&amp;<br>", content_type="text/html; charset=utf-8"),
            letters.mail("UmVhZA==", content_transfer_encoding="base64", in_reply_to="<a@b>"),
            letters.mail("<a@b.test>: 550 no", "MAILER-DAEMON", "=?utf-8?q?failure_notice?="),
            letters.report("rfc822", "Content-Type: text/plain; charset*=utf-8''x\n\nText"),
        ],
    ),
    "smtp": (smtp, [b"250-a\r\n250 b\r\n550 5.1.1 no\r\n354\r\n", b"421 closing\r\n250 ok\r\n"]),
    "authentication": (
        authentication,
        [
            b'mx.example 1; dkim=pass (a (b)) header.i=@provider.example header.b="x;"; dmarc=none',
            b"mx.example; spf=pass smtp.mailfrom=a@b.provider.example",
        ],
    ),
    "relayed_mail": (
        relayed_mail,
        [
            f"\nFYI\nFrom: a@b.test\n\n> {HEADING}\n{_RELAYED}NNNN\n-- \nMail list\n".encode(),
            b"Content-Type: multipart/mixed; boundary=b\n\n--b\nContent-Type: text/html\n\n"
            b"<style>.a{white-space:pre}</style><p class=a>x\n--b\nContent-Type: message/rfc822\n"
            b"Content-Disposition: attachment; filename*=utf-8''a\n\nSubject: x\n\ny\n--b--\n",
        ],
    ),
    "quakeml": (quakeml, [xml(NOW).encode() for xml in (seismic.quakeml, seismic.seiscomp)]),
    "greeting": (greeting, [b"mx.example ESMTP\nRCPTMAX=50 MAILMAX=20"]),
    "geojson": (
        geojson,
        [
            b'{"features": [{"properties": {"country": "Greece", "point": "Pylos", "geocodes": '
            b'{"NUTS": ["EL6"]}}, "geometry": {"type": "Polygon", "coordinates": [[[21, 36], '
            b'[22.5, 36], [22, 37], [21, 36]]]}}, {"properties": {"service_area": true}}]}'
        ],
    ),
    "announcement": (
        announcement,
        [b'{"id": "a", "links": [{"rel": "canonical", "href": "h/20300310-143000-abcdef.xml"}]}'],
    ),
    "draft_facts": (draft_facts, [_packed_draft().encode()]),
    "answers": (
        answers,
        [b"country,institution,channel,TS1,TS2\nGreece,NWC,fax,14:31,2030-03-10 14:33:10Z\n"],
    ),
    "drafting_tables": (
        drafting_tables,
        [
            b"country,name,lat,lon,travel minutes,level\nGreece,Pylos,36.9,21.7,12,watch\n",
            b"name;latitude;longitude;time;amplitude;period\nKos;36,9 N;27,3 E;14:35;0,4 m;12\n",
        ],
    ),
    "recording": (recording, [_wav(), _wav().replace(b"data", b"JUNK\xff\xff\0\0data")]),
    "roster": (
        roster,
        [
            (SAMPLES / "recipients.csv").read_bytes(),
            b'sep=;\n;;Email;;Fax\n;;Primary;Alternate;Primary;Alternate\nGR;A;"B <a@b.test>"'
            b";mailto:c@d.test;001 202 555 0111 / 12;1,2025550112E+10\n",
        ],
    ),
}
