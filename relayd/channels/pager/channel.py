"""The pager's rendering and routes."""

from collections.abc import Sequence

from pydantic import SecretStr

from relayd.channels.apprise_route import AppriseRoute, Note, marked, require_apprise
from relayd.channels.base import Channel, Job, Message, RetryPolicy
from relayd.channels.pager.settings import by_name


class PagerRoute(AppriseRoute[Note]):
    def serves(self, address: str) -> bool:
        return address == self.name

    def note(self, payload: Note, job: Job) -> Note:
        return payload


class PagerChannel(Channel[Note]):
    """Each URL is a recipient of its own, under a name such as pager-1."""

    name = "pager"
    retry = RetryPolicy(attempts=5, delay=5, max_delay=60)

    def __init__(self, *people: Sequence[SecretStr]) -> None:
        """`people` are the URLs of each person on the list."""
        if urls := by_name(people):
            require_apprise("an alarm URL")
        self.routes = [PagerRoute(name, url) for name, url in urls.items()]

    def render(self, message: Message) -> Note:
        bulletin = message.bulletin
        return Note(marked(bulletin.title, bulletin.mode), bulletin.text)

    def preview(self, message: Message) -> str:
        note = self.render(message)
        return f"{note.title}\n\n{note.body}"
