"""Invented earthquakes, as a seismic system writes them."""

import base64
from datetime import timedelta

from relayd import clock


def _origin(time, latitude, longitude, depth):
    time = time or clock.now() - timedelta(minutes=4)
    return (
        f"<time><value>{time:%Y-%m-%dT%H:%M:%S}.1200Z</value></time>"
        f"<latitude><value>{latitude}</value></latitude>"
        f"<longitude><value>{longitude}</value></longitude>"
        f"<depth><value>{depth}</value></depth>"
    )


def _about(kind):
    return (
        "<preferredOriginID>o2</preferredOriginID><preferredMagnitudeID>m2</preferredMagnitudeID>"
        f"<type>{kind}</type>"
        "<description><text>Invented Sea</text><type>region name</type></description>"
    )


def quakeml(
    time=None, latitude=36.0, longitude=15.0, depth=10000, magnitude=6.2, id="a", kind="earthquake"
):
    """The preferred origin and magnitude stand between two others."""
    others = [
        f'<origin publicID="o{n}">{_origin(time, 1, 2, 300000)}</origin>'
        f'<magnitude publicID="m{n}"><mag><value>5.0</value></mag><type>mb</type></magnitude>'
        for n in (1, 3)
    ]
    return (
        '<q:quakeml xmlns:q="http://quakeml.org/xmlns/quakeml/1.2" '
        'xmlns="http://quakeml.org/xmlns/bed/1.2"><eventParameters publicID="smi:example/all">'
        f'<event publicID="smi:example/{id}">{_about(kind)}{others[0]}'
        f'<origin publicID="o2">{_origin(time, latitude, longitude, depth)}</origin>'
        f'<magnitude publicID="m2"><mag><value>{magnitude}</value></mag>'
        "<type>Mwp</type></magnitude>"
        f"{others[1]}</event></eventParameters></q:quakeml>"
    )


def seiscomp(time=None, depth=10, magnitude=6.2):
    return (
        '<seiscomp xmlns="http://geofon.gfz-potsdam.de/ns/seiscomp3-schema/0.12"><EventParameters>'
        f'<origin publicID="o2">{_origin(time, 36.0, 15.0, depth)}<magnitude publicID="m2">'
        f"<magnitude><value>{magnitude}</value></magnitude><type>Mwp</type></magnitude></origin>"
        f'<event publicID="xx2031abcd">{_about("earthquake")}</event></EventParameters></seiscomp>'
    )


def seismic_body(xml):
    return {"base64": base64.b64encode(xml.encode()).decode()}
