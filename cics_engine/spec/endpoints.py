"""Servers that the operator reads from."""

from typing import Annotated

from pydantic import Field

from cics_engine.spec.fields import DataKey, ObjectName, SecretKey, Spec
from cics_engine.spec.rules import Choice, OneOf

# No user, password or query: a spec is no place for credentials, and the address appears in conditions.
Url = Annotated[str, Field(max_length=1024, pattern=r"^https?://[^/?#@\s]+(/[^?#\s]*)?$")]
PromQL = Annotated[str, Field(min_length=1, max_length=4096)]


class BasicAuth(Spec):
    """A user name and password in a Secret in the operator's namespace."""

    name: ObjectName
    """The Secret's name."""
    username_key: DataKey = "username"
    """The key that holds the user name."""
    password_key: DataKey = "password"
    """The key that holds the password."""


class PrometheusServer(Choice):
    """Prometheus, or a server with its query API such as Thanos, Mimir or VictoriaMetrics."""

    one_of = OneOf(("bearerTokenSecret", "basicAuthSecret"), required=False)

    url: Url
    """The address without `/api/v1`, such as `http://prometheus.monitoring:9090`."""
    bearer_token_secret: SecretKey | None = None
    """A bearer token. It is read for each use, so another controller may keep it fresh."""
    basic_auth_secret: BasicAuth | None = None
    """A user name and password."""
    ca_secret: SecretKey | None = None
    """PEM certificates to trust instead of the system's."""
    headers: dict[str, Annotated[str, Field(max_length=1024, pattern=r"^[ -~]*$")]] = Field(default={}, max_length=16)
    """Extra request headers, such as Mimir's `X-Scope-OrgID`."""
