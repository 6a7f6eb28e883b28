"""A sample config for each channel. Adding one here puts a channel under the conformance suite.

The hosts are reserved names: the suite sends only to each channel's dry-run stand-in.
"""

EMAIL = """
[email]
from = "tsunami@centre.example"
servers = [{ host = "mail.centre.example" }]
"""

CAP = """
[cap]
sender = "tsunami@centre.example"
folder = "public"
base_url = "https://alerts.centre.example/cap/"
"""
TOPIC = "origin/a/wis2/xx-example/data/core/weather/advisories-warnings"
SECRET = "whsec_ThisIsOnlyTheSecretOfTheTests000"

# By name: the config, and an address for the roster if the channel has a column.
SAMPLES = {
    "email": (EMAIL, "duty@gr.example"),
    "fax": ('[fax]\nservers = [{ host = "fax.centre.example", lines = 2 }]\n', "+12025550111"),
    "gts": (
        '[gts]\nalert_heading = "WEME40 XXXX"\n'
        'gateways = [{ url = "tcp://gts.centre.example:10040" }]\n',
        None,
    ),
    "sms": ('[sms]\nproviders = [{ url = "form://sms.example/?-to={number}" }]\n', "+12025550112"),
    "voice": (
        '[voice]\n[[voice.exchanges]]\nurl = "https://pbx.centre.example:8089/ari"\n'
        'username = "relayd"\npassword = "secret"\n',
        "+12025550113",
    ),
    "cap": (CAP, None),
    "wis2": (
        CAP + f'[wis2]\ntopic = "{TOPIC}"\nbrokers = [{{ url = "mqtts://broker.example" }}]\n',
        None,
    ),
    "webhook": (
        f'[webhook]\nendpoints = [{{ url = "https://sirens.example/", secret = "{SECRET}" }}]\n',
        None,
    ),
    "pager": (EMAIL + '[alarms]\nurls = ["json://pager.example/"]\n', None),
    "intercom": ('[intercom]\nexchange = "calls.txt"\n', "sip:duty@gr.example"),
    "siren": (
        '[siren]\nurls = ["https://sirens.example/north?zone=1"]\ncontroller = "sirens.txt"\n',
        None,
    ),
}


def config(*names, more=""):
    return 'recipients = "recipients.csv"\n' + "".join(SAMPLES[name][0] for name in names) + more


def roster(*names):
    cells = {"country": "Greece", "institution": "TWC-GR"}
    cells |= {name: SAMPLES[name][1] for name in names if SAMPLES[name][1]}
    if len(cells) == 2:  # a roster has to hold some address
        cells["email"] = SAMPLES["email"][1]
    return f"{','.join(cells)}\n{','.join(cells.values())}\n"
