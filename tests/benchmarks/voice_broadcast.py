"""31 threatened countries on 8 lines, in real time: relayd with piper, and a bare ARI script.

People answer after 5 s, and press 1 when the speech has ended. Seven first numbers ring out, and
those countries have a second one. A seed, which is the argument, draws them and the waves' order.
"""

import asyncio
import random
import secrets
import sys
import time
from base64 import b64encode
from collections import defaultdict

import aiohttp
from aiohttp import web

from relayd.channels.voice.script import sentence
from relayd.channels.voice.settings import Script, VoiceSettings
from relayd.channels.voice.speech import Speaker, as_wav
from tests.benchmarks.common import Row, machine_load, print_table
from tests.benchmarks.running import rest, submit
from tests.benchmarks.voice_common import (
    COUNTRIES,
    LINES,
    NUMBER,
    piper_voice,
    roster,
    voice_section,
    wave_time,
)
from tests.harness import bulletin
from tests.lab.asterisk import NEVER_ANSWERS, Person, exchange
from tests.live import Site

CENTRE, RING_SECONDS, SOUNDS_PORT = "Tsunami Warning Centre", 30, 8090  # relayd's defaults


def draw(seed):
    """Each country's wave time and numbers, the nearest wave first."""
    chance = random.Random(seed)
    order, away = chance.sample(COUNTRIES, len(COUNTRIES)), chance.sample(COUNTRIES, 7)
    numbers = {country: [NUMBER[country]] for country in order}
    for n, country in enumerate(away):
        numbers[country].insert(0, f"+120255501{n:02}")
    return {country: wave_time(3 * n) for n, country in enumerate(order)}, numbers


def telephones(numbers):
    return exchange(
        {its[0]: NEVER_ANSWERS for its in numbers.values()}
        | {its[-1]: Person(answer_after=5) for its in numbers.values()}
    )


def figures(name, lab, began):
    """When the last person pressed 1, and the rows that show whether the calls were the same."""
    calls = [call for phone in lab.telephones.values() for call in phone.calls]
    pressed = [call.pressed[0][0] for call in calls if call.pressed]
    return max(pressed) - began, [
        Row(f"{name}: calls", len(lab.dialled())),
        Row(f"{name}: people who pressed 1", len(pressed)),
        Row(f"{name}: sound heard, in all", sum(call.loud_seconds for call in calls), "s"),
    ]


def by_relayd(waves, numbers):
    points = [(country.upper(), at, "WATCH") for country, at in waves.items()]
    text = bulletin(watch=[country.upper() for country in waves], points=points)
    with telephones(numbers) as lab:
        folder = lab.folder / "site"
        config = 'recipients = "recipients.csv"' + voice_section(lab, folder)
        site = Site(folder, config, roster(numbers))
        with site.daemon(prefix=lab.prefix):
            time.sleep(10)  # a daemon has loaded its voice long before an earthquake
            began, id = submit(site, text)
            rest(site)
            status = site.json("status", id, status=None)
        seconds, rows = figures("relayd", lab, began)
    confirmed = sum(each["reach"] == "acknowledged" for each in status["recipients"])
    fixed = sum("speech" in it for each in status["deliveries"] for it in each["attempts"])
    return seconds, [
        *rows,
        Row("relayd: countries that have not confirmed", len(waves) - confirmed, at_most=0),
        Row("relayd: calls that fell back on the fixed recording", fixed, at_most=0),
    ]


async def ready_made(waves):
    """The very words of relayd's calls, in the same voice, as one file for each country."""
    settings = VoiceSettings.model_construct(piper_voice=piper_voice())
    script, sounds = Script(), {}
    async with Speaker(settings) as speaker:
        for country, at in waves.items():
            values = {"place": country, "hour": at[:2], "minute": at[2:], "zone": "UTC"}
            parts = (script.caller, script.watch, script.wave, script.read, script.key)
            said = [await speaker.say(sentence(each, CENTRE, **values)) for each in parts]
            sounds[country] = as_wav(said)
        sounds["thanks"] = as_wav([await speaker.say(script.thanks)], lead=0)
    return sounds


async def bare_script(lab, numbers, sounds):
    """Each line takes the next country, and tries its numbers in turn. Returns when it began."""
    events, waiting = defaultdict(asyncio.Queue), list(numbers)
    names = {key: f"/{secrets.token_hex(60)}.wav" for key in sounds}
    served = {names[key]: sound for key, sound in sounds.items()}

    async def serve(request):
        return web.Response(body=served[request.path], content_type="audio/wav")

    async def read(link):
        async for message in link:
            event = message.json()
            target = event.get("playback", {}).get("target_uri", "").removeprefix("channel:")
            events[target or event.get("channel", {}).get("id")].put_nowait(event["type"])

    async def ask(method, path, **query):
        async with session.request(method, f"{lab.url}/{path}", params=query) as answer:
            answer.raise_for_status()

    async def until(id, kind):
        while (got := await events[id].get()) not in (kind, "ChannelDestroyed"):
            pass
        return got == kind

    async def call(country, number):
        id, endpoint = secrets.token_hex(8), lab.endpoint.format(number=number)
        await ask("POST", f"channels/{id}", endpoint=endpoint, app="bare", timeout=RING_SECONDS)
        if not await until(id, "StasisStart"):
            return
        for key, end in ((country, "ChannelDtmfReceived"), ("thanks", "PlaybackFinished")):
            media = f"sound:http://127.0.0.1:{SOUNDS_PORT}{names[key]}"
            await ask("POST", f"channels/{id}/play", media=media)
            await until(id, end)
        await ask("DELETE", f"channels/{id}")

    async def line():
        while waiting:
            for number in numbers[country := waiting.pop(0)]:
                await call(country, number)

    await (server := web.ServerRunner(web.Server(serve))).setup()
    await web.TCPSite(server, "127.0.0.1", SOUNDS_PORT).start()
    login = b64encode(f"{lab.username}:{lab.password}".encode()).decode()
    async with (
        asyncio.timeout(600),
        aiohttp.ClientSession(headers={"Authorization": f"Basic {login}"}) as session,
        session.ws_connect(f"{lab.url}/events?app=bare") as link,
    ):
        reader, began = asyncio.create_task(read(link)), time.time()
        await asyncio.gather(*(line() for _ in range(LINES)))
        reader.cancel()
    await server.cleanup()
    return began


def by_bare_script(waves, numbers):
    sounds = asyncio.run(ready_made(waves))
    with telephones(numbers) as lab, lab.inside():
        return figures("bare script", lab, asyncio.run(bare_script(lab, numbers, sounds)))


def main(seed="0"):
    piper_voice()
    with machine_load():
        ours, our_rows = by_relayd(*draw(int(seed)))
        bare, bare_rows = by_bare_script(*draw(int(seed)))
        rows = [
            Row("relayd: until the last confirms", ours, "s", at_most=180),
            Row("bare script: until the last confirms", bare, "s"),
            Row("relayd / bare script", ours / bare, at_most=1.15),
            *our_rows,
            *bare_rows,
        ]
        return print_table(f"{len(COUNTRIES)} countries on {LINES} lines, seed {seed}", rows)


if __name__ == "__main__":
    sys.exit(not main(*sys.argv[1:]))
