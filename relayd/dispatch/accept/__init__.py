"""Accepting a message. Each step is done once, in this order:

1. `prepare` reads the text. It needs no journal, so it runs on another thread.
2. `events.join` puts the message in its event, and `target` checks that this is what was meant.
3. The audience is chosen: from the roster's groups, or by a routing step that sees the event.
4. `settle.plan` makes a delivery for each address, and finds an unused heading.
5. `QueueTransaction.commit` writes it all.

`settle` is steps 2 to 4. It only reads, so a preview shows exactly what would be committed.
"""
