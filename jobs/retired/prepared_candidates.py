"""The pairs whose candidates a server worked out ahead, before it searched at each call."""

from sqlalchemy import Connection, text

_COMMANDS_FOR_PAIRS = 20_000


def busiest_pairs(connection: Connection, until: int, most: int) -> list[tuple[str, str]]:
    """The commonest origins and destinations among the newest commands before `until`."""
    query = text(f"""
        SELECT origin, destination FROM (
            SELECT origin, destination FROM fabroute.transport_command
            WHERE decided_at < fabroute.moment(:until) ORDER BY decided_at DESC LIMIT {_COMMANDS_FOR_PAIRS}
        ) AS newest GROUP BY 1, 2 ORDER BY count(*) DESC, 1, 2 LIMIT :most
    """)
    return [(row[0], row[1]) for row in connection.execute(query, {"until": until, "most": most})]
