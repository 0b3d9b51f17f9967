"""The `reweigh` command. The service is imported only by the commands that start one."""

import json
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated, Any, NoReturn

import typer

app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False)


@app.callback()
def main() -> None:
    """Monte Carlo estimates with error bars that hold."""


@app.command()
def serve(
    host: Annotated[str | None, typer.Option(help="The address to listen on.", show_default="127.0.0.1")] = None,
    port: Annotated[int | None, typer.Option(help="The port; 0 takes a free one.", show_default="8000")] = None,
    workers: Annotated[int | None, typer.Option(help="Worker processes.", show_default="the usable CPUs")] = None,
    data_dir: Annotated[Path | None, typer.Option(help="Where jobs are stored.", show_default="reweigh-data")] = None,
    dask: Annotated[str | None, typer.Option(metavar="ADDRESS", help="Run chunks on this Dask scheduler.")] = None,
    no_auth: Annotated[bool, typer.Option("--no-auth", help="Ask for no key even beyond loopback.")] = False,
) -> None:
    """Run the service. Each option is also an environment variable, such as REWEIGH_PORT."""
    from service import server
    from service.settings import StartupError

    given = {"host": host, "port": port, "workers": workers, "data_dir": data_dir, "dask": dask}
    try:
        server.serve(server.read_settings(**given, no_auth=no_auth or None))
    except StartupError as error:
        _fail(str(error))


@app.command()
def run(
    job: Annotated[typer.FileBinaryRead, typer.Argument(metavar="JOB.json", help="The job; - reads standard input.")],
    url: Annotated[str | None, typer.Option(envvar="REWEIGH_URL", help="A running service to use.")] = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print only the final job, as JSON.")] = False,
) -> None:
    """Run one job. Without --url it needs no running service."""
    body = job.read()
    with _service(url) as (address, key):
        ended = _follow(address, key, body, show_progress=sys.stderr.isatty() and not as_json)
    if as_json:
        print(json.dumps(ended))
    elif ended["status"] == "succeeded":
        for name, estimate in ended["result"]["estimates"].items():
            print(f"{name} = {estimate['value']} ± {estimate['std_error']}")
        for warning in ended["result"]["diagnostics"]["warnings"]:
            print(f"warning: {warning['message']}")
    if ended["status"] != "succeeded":
        _fail(ended["error"]["detail"] if ended["error"] else "The job was cancelled.")


@contextmanager
def _service(url: str | None) -> Iterator[tuple[str, str | None]]:
    if url:
        yield url, os.environ.get("REWEIGH_API_KEY")
    else:
        from service.server import temporary_service

        with temporary_service() as started:
            yield started


def _follow(url: str, key: str | None, body: bytes, show_progress: bool) -> dict[str, Any]:
    import httpx

    headers = {"Accept": "application/jsonl"} | ({"Authorization": f"Bearer {key}"} if key else {})
    try:
        with httpx.Client(base_url=url, headers=headers, timeout=None, trust_env=False) as http:
            reply = http.post("/v1/jobs", content=body)
            if reply.is_error:
                _fail(reply.json()["detail"])
            with http.stream("GET", f"{reply.headers['location']}/events") as stream:
                for event in map(json.loads, stream.iter_lines()):
                    data = event["data"]
                    if show_progress:
                        line = "" if event["event"] == "end" else f"{data['progress']:.0%} {data['samples']:,} samples"
                        print(f"\r\x1b[K{line}", end="", file=sys.stderr, flush=True)
                    if event["event"] == "end":
                        return data
    except httpx.HTTPError as error:
        _fail(f"Cannot reach {url}: {error}")
    _fail("The service stopped before the job ended.")


def _fail(message: str) -> NoReturn:
    print(f"reweigh: {message}", file=sys.stderr)
    raise typer.Exit(1)
