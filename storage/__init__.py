"""All SQL: tables, as-of reads, buckets, models, decisions and the embedded server."""

from fabroute.storage import aliases

aliases.install()
