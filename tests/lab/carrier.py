"""The settings of a second Asterisk that plays the carrier, and what a number there can do.

The carrier demands the trunk's login for registration and for each call.
"""

from dataclasses import dataclass

from tests.lab.telephones import Person

HOST, PORT, IAX_PORT = "127.0.0.2", 5070, 4568
USERNAME, PASSWORD = "centre", "trunk-password"
MODULES = (
    *("res_pjsip_registrar", "res_pjsip_endpoint_identifier_user"),
    *("func_callerid", "func_global", "res_clioriginate", "app_transfer"),
)


@dataclass(frozen=True)
class Steps:
    """Steps of the carrier's dialplan."""

    steps: tuple[str, ...]


BUSY = Steps(("Hangup(17)",))  # SIP 486
CONGESTION = Steps(("Hangup(34)",))  # SIP 503
UNKNOWN = Steps(("Hangup(1)",))  # SIP 404, as for any number that is not listed
NEVER_ANSWERS = Steps(("Ringing()", "Wait(600)"))
NO_KEY = Person(keys="")  # as voicemail does
# Asterisk's own fax receiver. It asks for T.38, and hangs up if it does not get that.
FAX = Steps(("Answer()", "ReceiveFAX(${FAXES}/${EXTEN}-${CALL}.tif)"))
# A fax machine on a telephone line, behind the carrier's own T.38 gateway. Each such number gets
# a softmodem, `lab.machines[number]`, on which the test runs efax or HylaFAX.
MACHINE = Steps(("Set(FAXOPT(gateway)=yes)", "Dial(IAX2/machine${EXTEN:1})"))
FIRST_MACHINE_PORT = 4700

PJSIP = f"""
[udp]
type = transport
protocol = udp
bind = {HOST}:{PORT}

[media](!)
type = endpoint
allow = !all,alaw
direct_media = no

[fax](!,media)
t38_udptl = yes
t38_udptl_ec = redundancy
t38_udptl_maxdatagram = 400

[{USERNAME}](fax)
context = numbers
auth = {USERNAME}
aors = {USERNAME}
identify_by = username,auth_username

[{USERNAME}]
type = auth
username = {USERNAME}
password = {PASSWORD}

[{USERNAME}]
type = aor
max_contacts = 1
remove_existing = yes

[telephones](media)

[inward](fax)

[global]
type = global
endpoint_identifier_order = username,auth_username
debug = yes
"""


def dialplan(scripts, telephones, faxes):
    """Each number takes the next entry of its script for each call, and then stays at the last."""
    note = "Verbose(1,CALL ${EXTEN} FROM ${CALLERID(num)})"
    lines = ["[globals]", f"FAXES = {faxes}", "[numbers]"]
    lines += [f"exten => _[+0-9].,1,{note}", "same => n,Hangup(1)"]
    for number, script in scripts.items():
        lines += [
            f"exten => {number},1,{note}",
            f"same => n,Set(CALL=$[0${{CALLS{number[1:]}}} + 1])",
            f"same => n,Set(GLOBAL(CALLS{number[1:]})=${{CALL}})",
            f"same => n,GotoIf($[${{CALL}} < {len(script)}]?call${{CALL}}:call{len(script)})",
        ]
        for count, entry in enumerate(script, 1):
            if isinstance(entry, Person):
                port = telephones[number].sip_port
                entry = Steps((f"Dial(PJSIP/telephones/sip:person@127.0.0.1:{port})",))
            lines.append(f"same => n(call{count}),NoOp()")
            lines += [f"same => n,{step}" for step in (*entry.steps, "Hangup()")]
    return "\n".join(lines) + "\n"


def machine_ports(scripts):
    numbers = [number for number, script in scripts.items() if MACHINE in script]
    return {number: port for port, number in enumerate(numbers, FIRST_MACHINE_PORT)}


def files(scripts, telephones, faxes):
    """The files in which the carrier differs from a centre."""
    machines = "".join(
        f"[machine{number[1:]}]\ntype = peer\nhost = 127.0.0.1\nport = {port}\n"
        "requirecalltoken = no\n"
        for number, port in machine_ports(scripts).items()
    )
    return {
        "pjsip.conf": PJSIP,
        "pjsip_wizard.conf": "",
        "extensions.conf": dialplan(scripts, telephones, faxes),
        "http.conf": "[general]\nenabled = no\n",
        "iax.conf": f"[general]\nbindaddr = 127.0.0.1:{IAX_PORT}\n"
        f"jitterbuffer = no\ndisallow = all\nallow = slin\n{machines}",
        "rtp.conf": "[general]\nrtpstart = 20000\nrtpend = 20999\nicesupport = no\n",
        "udptl.conf": "[general]\nudptlstart = 21000\nudptlend = 21499\nudptlfecentries = 3\n",
    }
