FROM python:3.11-slim

ENV PYTHONUNBUFFERED=1 NUMBA_CACHE_DIR=/home/craft/.numba

COPY . /src
RUN pip install --no-cache-dir "/src[calendars]" \
    && rm -r /src \
    && useradd --create-home --uid 10001 craft

USER 10001
WORKDIR /home/craft

# numba reads a cache only where it may write, so this user needs its own to start in seconds.
RUN python -m craft_stream.cli.warm

EXPOSE 8765
ENTRYPOINT ["craft-stream"]
CMD ["--help"]
