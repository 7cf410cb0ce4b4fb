"""Holds this server's decisions from when they are made until a database read is sure to return them."""

from collections import deque
from collections.abc import Collection, Sequence

from fabroute.server.routing.records import Decision


class OwnDecisions:
    """Any thread may call `made` and `settled`. Only the mirror's thread may call the other methods."""

    def __init__(self) -> None:
        self._made: deque[Decision] = deque()
        self._settled: deque[Decision] = deque()
        self._held: dict[str, dict[int, Decision]] = {}

    def made(self, decision: Decision) -> None:
        self._made.append(decision)

    def settled(self, decision: Decision) -> None:
        """Note that the decision has been committed, or permanently lost."""
        self._settled.append(decision)

    def take_news(self) -> set[str]:
        """Return the commands decided since the last call, and forget the settled decisions.

        Call this just before a database read, which will return those.
        """
        settled = [self._settled.popleft() for _ in range(len(self._settled))]
        news = self.take_made()
        for decision in settled:
            held = self._held[decision.command_id]
            del held[decision.called_at]
            if not held:
                del self._held[decision.command_id]
        return news

    def take_made(self) -> set[str]:
        """Like `take_news`, when no database read follows. Settled decisions are kept."""
        news = set()
        while self._made:
            decision = self._made.popleft()
            self._held.setdefault(decision.command_id, {})[decision.called_at] = decision
            news.add(decision.command_id)
        return news

    def command_ids(self) -> Collection[str]:
        return self._held.keys()

    def added_to(self, logged: Sequence[Decision], command_id: str) -> Sequence[Decision]:
        held = self._held.get(command_id)
        if not held:
            return logged
        return [*(decision for decision in logged if decision.called_at not in held), *held.values()]
