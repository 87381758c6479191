"""Which proxy, if any, a request goes through. The rules are those of Go, and so of kubectl."""

import ipaddress
from urllib.request import getproxies_environment

from yarl import URL


def proxy_for(url: str | URL) -> str | None:
    """The proxy that HTTPS_PROXY or HTTP_PROXY names for this address, unless it is loopback or in NO_PROXY.

    Python's own rules know no address ranges, by which clusters exempt their API server.
    """
    url, proxies = URL(url), getproxies_environment()
    host, proxy = (url.raw_host or "").lower().rstrip("."), proxies.get(url.scheme)
    exempt = ("localhost", "127.0.0.0/8", "::1", *proxies.get("no", "").lower().replace(",", " ").split())
    if not proxy or any(_matches(entry, host, url.port) for entry in exempt):
        return None
    return proxy if "://" in proxy else f"http://{proxy}"


def _matches(entry: str, host: str, port: int | None) -> bool:
    """An entry is `*`, an address, a range or a domain, with or without a port."""
    name, colon, entry_port = entry.rpartition(":")
    if colon and entry_port.isdecimal() and (":" not in name or name.startswith("[")):
        return int(entry_port) == port and _matches(name, host, port)
    try:
        return ipaddress.ip_address(host) in ipaddress.ip_network(entry.strip("[]"), strict=False)
    except ValueError:
        domain = entry.removeprefix("*").rstrip(".")
        return entry == "*" or (bool(domain) and (host == domain or host.endswith(f".{domain.removeprefix('.')}")))
