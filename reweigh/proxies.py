"""Which proxy, if any, the environment names for one address.

httpx would set up every proxy and every exception to them, and so fail over one that has no bearing on the service.
"""

from contextlib import suppress
from ipaddress import ip_address, ip_network
from urllib.request import getproxies

import httpx


def is_loopback(host: str) -> bool:
    try:
        return ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"


def proxy_for(address: httpx.URL) -> str | None:
    """From `HTTP_PROXY`, `HTTPS_PROXY`, `ALL_PROXY` and `NO_PROXY`. No proxy can reach this machine's loopback."""
    if is_loopback(address.host):
        return None
    proxies = getproxies()
    if any(_exempts(rule, address) for rule in proxies.get("no", "").lower().replace(",", " ").split()):
        return None
    proxy = proxies.get(address.scheme) or proxies.get("all")
    return f"http://{proxy}" if proxy and "://" not in proxy else proxy


def _exempts(rule: str, address: httpx.URL) -> bool:
    """A rule is `*`, a network, or a host that stands for its subdomains too, perhaps with a scheme and a port."""
    with suppress(ValueError):
        return ip_address(address.host) in ip_network(rule.strip("[]"), strict=False)
    with suppress(httpx.InvalidURL):
        named = httpx.URL(rule if "://" in rule else f"all://{rule.lstrip('*.')}")
        port = address.port or (443 if address.scheme == "https" else 80)
        if named.host and named.scheme in ("all", address.scheme) and named.port in (None, port):
            is_domain = not named.host[-1].isdigit()
            return address.host == named.host or (is_domain and address.host.endswith(f".{named.host}"))
    return rule == "*"
