# Any Debian-like image with Python 3.11 or newer, its venv module and libstdc++ will do.
ARG BASE=python:3.12-slim-bookworm

FROM ${BASE} AS build
WORKDIR /source
COPY requirements.txt ./
RUN python3 -m venv /opt/reweigh && /opt/reweigh/bin/pip install --no-cache-dir --requirement requirements.txt
COPY pyproject.toml ./
COPY examples examples
COPY workers workers
COPY service service
COPY reweigh reweigh
RUN /opt/reweigh/bin/pip install --no-cache-dir --no-deps .

FROM ${BASE}
RUN useradd --uid 10001 --user-group --no-create-home --home-dir /data reweigh \
    && install -d -o reweigh -g root -m 0770 /data
COPY --from=build /opt/reweigh /opt/reweigh
ENV PATH=/opt/reweigh/bin:$PATH \
    REWEIGH_HOST=0.0.0.0 \
    REWEIGH_PORT=8000 \
    REWEIGH_DATA_DIR=/data \
    NUMBA_CACHE_DIR=/data/compiled
USER 10001
WORKDIR /data
VOLUME /data
EXPOSE 8000
HEALTHCHECK --interval=15s --timeout=5s --start-period=30s \
    CMD ["python3", "-c", "import http.client as h, os, sys; p = os.environ['REWEIGH_PORT']; c = h.HTTPConnection('127.0.0.1', int(p) if p.isdigit() else 8000); c.request('GET', '/healthz'); sys.exit(c.getresponse().status != 200)"]
ENTRYPOINT ["reweigh"]
CMD ["serve"]
