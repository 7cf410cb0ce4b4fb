"""Who may see the page: anyone on this host, or anyone who has the token."""

import hmac
import ipaddress
from collections.abc import Mapping
from contextlib import suppress
from typing import NamedTuple

from fabroute.storage.errors import FabrouteError

SHORTEST_TOKEN = 16
_HOW = 'Make one with: python -c "import secrets; print(secrets.token_urlsafe())"'


class Denial(NamedTuple):
    status: int
    reason: str


def check_token(token: str | None, address: str, private: bool) -> None:
    if token is None and not private:
        raise FabrouteError(
            f"{address} can be reached from other hosts, so the operator's page needs a token. "
            f"Set FABROUTE_WEB_TOKEN. {_HOW}"
        )
    # A browser can send nothing else in a header.
    if token is not None and (len(token) < SHORTEST_TOKEN or not all("!" <= each <= "~" for each in token)):
        raise FabrouteError(
            f"FABROUTE_WEB_TOKEN must be {SHORTEST_TOKEN} or more ASCII characters, with no space. {_HOW}"
        )


def denial(headers: Mapping[str, str], token: str | None, *, for_data: bool) -> Denial | None:
    """Why a request gets no answer, if so. The page's own files hold nothing of the plant's."""
    # A foreign page can point its own name at this host (DNS rebinding), but not change the name it sends.
    if token is None and not _names_this_host(headers.get("host", "")):
        return Denial(
            403, "Open this page as localhost or 127.0.0.1. Any other name needs FABROUTE_WEB_TOKEN."
        )
    if not for_data:
        return None
    if headers.get("sec-fetch-site", "none") not in ("none", "same-origin"):
        return Denial(403, "Other sites may not call this page.")
    given = headers.get("authorization", "").encode()
    if token is not None and not hmac.compare_digest(given, f"Bearer {token}".encode()):
        return Denial(401, "This page needs its token, the value of FABROUTE_WEB_TOKEN.")
    return None


def _names_this_host(header: str) -> bool:
    name = header[1:].partition("]")[0] if header.startswith("[") else header.partition(":")[0]
    with suppress(ValueError):
        return ipaddress.ip_address(name).is_loopback
    return name.lower() == "localhost"
