"""The server's settings. Each is read from the environment as FABROUTE_<NAME>."""

from pathlib import Path
from typing import Literal

from pydantic import Field, SecretStr
from pydantic_settings import BaseSettings, SettingsConfigDict

from fabroute.server.routing.settings import MethodSettings, PolicySettings, Preset, with_preset


class ServerSettings(BaseSettings, MethodSettings, PolicySettings):
    """All settings in one flat list. Read the method's settings through `method` and `policy`."""

    model_config = SettingsConfigDict(
        env_prefix="FABROUTE_", env_ignore_empty=True, frozen=True, allow_inf_nan=False, defer_build=True
    )

    preset: Preset = Field(
        "default", description="`paper` switches off every addition to the published method."
    )
    listen: str = Field("127.0.0.1:50051", description="HOST:PORT that serves the RPCs.")
    shadow: bool = Field(False, description="Treat every SelectRoute call as a shadow call.")
    tls_certificate: Path | None = Field(None, description="The server's certificate chain, as PEM.")
    tls_key: Path | None = Field(None, description="The server's private key, as PEM with no passphrase.")
    tls_client_ca: Path | None = Field(
        None, description="Accept only clients with a certificate signed by this authority (mutual TLS)."
    )
    allow_plaintext: bool = Field(False, description="Allow listening beyond loopback without TLS.")
    metrics_listen: str | None = Field(
        None, description="HOST:PORT that serves Prometheus metrics over HTTP. Unset: none are served."
    )
    web_listen: str | None = Field(
        None, description="HOST:PORT that serves the operator's page. Unset: it is not served."
    )
    web_token: SecretStr | None = Field(
        None,
        description="The password of the operator's page, of 16 characters or more. Required unless the "
        "page listens on loopback.",
    )
    max_calls: int = Field(
        128, ge=1, le=1024, description="Maximum calls in progress. Further calls get RESOURCE_EXHAUSTED."
    )
    log_format: Literal["auto", "json", "text"] = Field(
        "auto", description="Form of the server's log lines. `auto` is text on a terminal and JSON elsewhere."
    )
    log_level: Literal["debug", "info", "warning", "error"] = Field(
        "info",
        description="Lowest level that the server logs. `info` has one line for each SelectRoute call.",
    )

    @property
    def method(self) -> MethodSettings:
        return with_preset(MethodSettings, self.preset, self)

    @property
    def policy(self) -> PolicySettings:
        return with_preset(PolicySettings, self.preset, self)
