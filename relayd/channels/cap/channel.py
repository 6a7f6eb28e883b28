"""The CAP channel. Its one delivery writes the alert's file, and then the feeds."""

from datetime import timedelta

from relayd import clock
from relayd.channels.base import (
    Attachment,
    Channel,
    Job,
    Message,
    Outcome,
    RetryPolicy,
    Route,
    Verdict,
)
from relayd.channels.cap.folder import Folder, FolderError
from relayd.channels.cap.settings import FOLDER, CapSettings
from relayd.channels.cap.writer import AlertFiles
from relayd.channels.spec import Context
from relayd.events.model import THREATS

RENEW_BEFORE = timedelta(days=30)


class FolderRoute(Route[Attachment]):
    name = FOLDER

    def __init__(self, settings: CapSettings, context: Context) -> None:
        self.settings = settings.folder, settings.base_url, context.centre_name
        self._folder, self._base_url = Folder(settings, context), settings.base_url

    async def send(self, payload: Attachment, job: Job) -> Outcome:
        try:
            await self._folder.put(payload)
            await self._folder.write_feeds(newest=payload.name)
        except FolderError as error:
            return Outcome(Verdict.ROUTE_DOWN, str(error))  # writing it again makes no second copy
        return Outcome(Verdict.ACCEPTED, self._base_url + payload.name)

    async def probe(self) -> Outcome:
        """A hub can be given the feeds before the first alert."""
        try:
            await self._folder.write_feeds(only_if_absent=True)
        except FolderError as error:
            return Outcome(Verdict.ROUTE_DOWN, str(error))
        return Outcome(Verdict.ACCEPTED, "the folder is writable")

    async def close(self) -> None:
        pass


class CapChannel(Channel[Attachment]):
    name = "cap"
    retry = RetryPolicy(attempts=5, delay=1, max_delay=30)

    def __init__(self, settings: CapSettings, context: Context) -> None:
        self._files = AlertFiles(settings, context.centre_name, context.countries)
        self.routes = [FolderRoute(settings, context)]

    def render(self, message: Message) -> Attachment:
        return self._files.of(message)

    def preview(self, message: Message) -> str:
        return self._files.to_read(message)

    def warnings(self, message: Message) -> list[str]:
        found, bulletin = [fault] if (fault := self._files.areas.fault) else [], message.bulletin
        named = bulletin.areas or any(each.level for each in bulletin.forecast_points)
        if bulletin.level in THREATS and bulletin.forecast_points and not named:
            found.append(
                f"the text does not say which places its {bulletin.level} is for, so the CAP alert "
                "covers your whole service area; name the places with --level"
            )
        return found

    def review(self) -> list[str]:
        signer, areas = self._files.signer, self._files.areas
        found = [areas.fault] if areas.fault else []
        found += [
            f"cap.areas: the shape for all of {key.title()} covers only a small part of it, and an "
            'alert would leave out the rest; if it is meant for one place, give it a "point"'
            for key in areas.shrunk
        ]
        if areas.serves_the_world:
            found.append(
                "cap.service_area: missing, and the roster names no country, so a message "
                "without places alerts the whole world; list the countries that you serve"
            )
        if signer and signer.expires < clock.now() + RENEW_BEFORE:
            until = f"{signer.expires:%Y-%m-%d}"
            found.append(f"cap.certificate: it is valid until {until} only; renew it")
        return found
