#!/usr/bin/env bash
# Build the image with no Docker engine and no image registry, and run a job in it.
# The steps are base, build and check; with no argument all run. They keep their files in $STORAGE.
# STORAGE_DRIVER=overlay is much quicker where the kernel allows it.
set -euo pipefail
cd "$(dirname "$0")/.."
if [ -z "${STORAGE:-}" ]; then
  STORAGE=$(mktemp -d)
  trap 'umount -q "$STORAGE/images/overlay" || true; rm -rf "$STORAGE"' EXIT
fi
buildah=(buildah --root "$STORAGE/images" --runroot "$STORAGE/run" --storage-driver "${STORAGE_DRIVER:-vfs}")

base() {
  mmdebstrap --quiet --variant=essential --include=python3,python3-venv,passwd,libstdc++6 bookworm "$STORAGE/debian.tar"
  container=$("${buildah[@]}" from scratch)
  "${buildah[@]}" add --quiet "$container" "$STORAGE/debian.tar" /
  "${buildah[@]}" commit --quiet --rm "$container" debian-python
}

build() {
  # pip trusts what this machine trusts, for the length of the build only.
  printf '[global]\ncert = /etc/ssl/certs/ca-certificates.crt\n' >"$STORAGE/pip.conf"
  "${buildah[@]}" bud --quiet --format docker --pull-never --isolation chroot --build-arg BASE=localhost/debian-python \
    --volume /etc/ssl/certs/ca-certificates.crt:/etc/ssl/certs/ca-certificates.crt:ro \
    --volume "$STORAGE/pip.conf:/etc/pip.conf:ro" --tag reweigh .
}

check() {
  container=$("${buildah[@]}" from --pull-never localhost/reweigh)
  port=$(python3 -c 'import socket; print(socket.create_server(("127.0.0.1", 0)).getsockname()[1])')
  # The container shares this machine's network, so it is kept to loopback.
  inside=("${buildah[@]}" run --isolation chroot --env REWEIGH_HOST=127.0.0.1
    --env "REWEIGH_PORT=$port" --env REWEIGH_API_KEY=test --env REWEIGH_WARM=false "$container" --)
  mapfile -t health < <("${buildah[@]}" inspect --type image --format \
    '{{range slice .Docker.Config.Healthcheck.Test 1}}{{println .}}{{end}}' reweigh | grep .)

  test "$("${inside[@]}" id -u)" = 10001
  if "${inside[@]}" "${health[@]}" 2>/dev/null; then echo "healthy with no service" >&2 && exit 1; fi
  "${inside[@]}" sh -c 'echo $$ >/data/pid && exec timeout 200 reweigh serve' &
  server=$!
  status=0
  (
    set -e
    curl -sf --noproxy '*' --retry 60 --retry-delay 1 --retry-connrefused "http://127.0.0.1:$port/healthz"
    "${inside[@]}" "${health[@]}"
    curl -sf --noproxy '*' -H 'Authorization: Bearer test' -H 'Prefer: wait=60' "http://127.0.0.1:$port/v1/jobs" \
      -d '{"kind": "saw", "steps": 20, "method": "rosenbluth", "seed": 1}' | python3 -c '
import json, sys
estimate = json.load(sys.stdin)["result"]["estimates"]["mean_squared_extension"]
print(estimate)
assert abs(estimate["value"] - 72.0765) < 4 * estimate["std_error"] < 0.3'
    # Expressions have a compiler of their own.
    curl -sf --noproxy '*' -H 'Authorization: Bearer test' -H 'Prefer: wait=60' "http://127.0.0.1:$port/v1/jobs" \
      -d '{"kind": "integral", "variables": {"x": "normal(0, 1)"}, "integrand": "exp(x)", "seed": 1}' | python3 -c '
import json, math, sys
estimate = json.load(sys.stdin)["result"]["estimates"]["integral"]
print(estimate)
assert abs(estimate["value"] - math.exp(0.5)) < 5 * estimate["std_error"] < 0.01'
    "${inside[@]}" find /data/compiled -name '*.nbc' | grep -c .
    "${inside[@]}" test -f /data/reweigh.sqlite3
  ) &
  wait $! || status=$?
  "${inside[@]}" sh -c 'kill "$(cat /data/pid)"'
  wait $server
  "${buildah[@]}" rm "$container" >/dev/null
  return $status
}

for step in ${*:-base build check}; do "$step"; done
echo "container: passed"
