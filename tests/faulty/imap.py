"""An IMAP server that misbehaves on request."""

from relayd.stubs import imap


class ImapStub(imap.ImapStub):
    def __init__(self, folder=None):
        super().__init__(folder)
        self.idle = True  # whether it offers IDLE
        self.notices = True  # whether it tells of new mail
        self.replies = {}  # for commands with these words; None hangs up
        self.commands = []

    def renumber(self, admit=True):
        """As a server does that has lost its index. After a restore, it does not admit it."""
        self._validity += admit
        self.mail = dict(enumerate(self.mail.values(), 1))
        self._last_uid = len(self.mail)
        self.hang_up()

    async def _answer(self, tag, command, reader, client):
        self.commands = [*self.commands[-99:], command]
        replies = self.replies if self.idle else {"IDLE": b"TAG BAD unknown\r\n", **self.replies}
        for words, reply in replies.items():
            if words in command:
                if reply is None:
                    raise ConnectionAbortedError
                return client.write(reply.replace(b"TAG", tag))
        return await super()._answer(tag, command, reader, client)

    def _data(self, command):
        data = super()._data(command)
        return data.replace(b" IDLE", b"") if command == "CAPABILITY" and not self.idle else data

    def _tell(self, client):
        if self.notices:
            super()._tell(client)
