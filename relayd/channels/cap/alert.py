"""Makes a message's CAP file, for every channel that carries one."""

from typing import TYPE_CHECKING
from xml.etree.ElementTree import indent, tostring

import structlog

from relayd.channels.base import Attachment, Message
from relayd.channels.cap import writer
from relayd.channels.cap.settings import MEDIA_TYPE, CapSettings

if TYPE_CHECKING:
    from relayd.channels.cap.signing import Signer

log = structlog.get_logger()


class AlertFiles:
    def __init__(self, settings: CapSettings, centre_name: str) -> None:
        """Raises InputError if the key cannot sign."""
        self.settings, self._centre_name = settings, centre_name
        self.signer: Signer | None = None
        writer.iso_codes()  # now, rather than in the first alert
        if settings.key and settings.certificate:
            from relayd.channels.cap.signing import load_signer

            self.signer = load_signer(settings.key.get_secret_value(), settings.certificate)

    def of(self, message: Message) -> Attachment:
        alert = writer.write(message, self.settings, self._centre_name)
        # Without indentation: WMO's validator strips that before it checks the signature.
        content = tostring(alert, "utf-8", xml_declaration=True)
        if self.signer:
            try:
                content = self.signer.sign(content)
            except Exception:  # a warning is never held up by its form
                log.exception("cap_signing_failed", bulletin=message.id)
        return Attachment(writer.file_name(message.id), MEDIA_TYPE, content)

    def to_read(self, message: Message) -> str:
        """Indented and unsigned, with the bulletin's text shown once."""
        alert = writer.write(message, self.settings, self._centre_name)
        first, *others = alert.iterfind("info/description")
        for each in others:
            if each.text == first.text:
                each.text = "(as above)"
        indent(alert)
        return tostring(alert, "unicode")
