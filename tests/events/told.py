"""What the real SMS, CAP and webhook writers tell of a message, read back from their output."""

import json
import re
from dataclasses import replace
from xml.etree.ElementTree import fromstring, tostring

from relayd.bulletin.cap_document import SERVICE_AREA
from relayd.channels.cap.settings import CapSettings
from relayd.channels.cap.writer import write
from relayd.channels.sms.settings import SmsSettings
from relayd.channels.sms.text import Recipient, ShortMessage
from relayd.channels.webhook.channel import WebhookChannel
from relayd.channels.webhook.settings import WebhookSettings

SMS = SmsSettings(providers=[{"url": "json://sms.example/{number}"}])
CAP = CapSettings(sender="tsunami@centre.example", folder="cap", base_url="https://cap.example/")
HOOK = {"url": "https://hook.example/", "secret": "whsec_" + "A" * 44}


def sms(call):
    return ShortMessage.of(call.message, SMS).text(*Recipient.all_of(replace(call.job, link="")))


def cap(message):
    """The alert's type and references, and each info's severity, level, state and areas."""
    alert = fromstring(tostring(write(message, CAP, "Example centre")))
    infos = []
    for info in alert.iterfind("{*}info"):
        said = {each[0].text: each[1].text for each in info.iterfind("{*}parameter")}
        names = (each.text for each in info.iterfind("{*}area/{*}areaDesc"))
        areas = [each for each in names if each != SERVICE_AREA]
        severity = info.findtext("{*}severity")
        infos.append((severity, said.get("AlertLevel"), said["AlertStatus"], areas))
    return alert.findtext("{*}msgType"), alert.findtext("{*}references", ""), infos


def webhook(message):
    channel = WebhookChannel(WebhookSettings(endpoints=[HOOK]), None, "Example centre")
    return json.loads(channel.render(message))["data"]


def claims(calls):
    """Each (country, level, state) that any channel tells of one message. "" is the highest."""
    found, message = set(), calls[0].message
    for call in (each for each in calls if each.channel == "sms"):
        said = re.findall(r"(Highest|Your) level: (\w+) ?(ENDED|CANCELLED)?", sms(call))
        for whose, level, state in said:
            country = call.job.country.upper() if whose == "Your" else ""
            found.add((country, level.lower(), state.lower() or "in_effect"))
    for severity, level, state, areas in cap(message)[2]:
        assert level or severity == "Unknown" or state != "in_effect"
        found |= {(area.partition(" - ")[0], level, state) for area in areas or [""]}
    data = webhook(message)
    found |= {(each["country"], each["level"], each["state"]) for each in data["places"]}
    found.add(("", data["level"], data["state"] or "in_effect"))
    return {each for each in found if each[1:] != (None, "in_effect")}
