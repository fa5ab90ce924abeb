# From the top of the repository:
#   docker build -f docker/Dockerfile -t qols .
#   mkdir -p results
#   docker run --rm --user "$(id -u):$(id -g)" -v "$PWD/results:/home/qols/results" qols
FROM debian:13-slim

# The extras beside `binary`, separated by commas: any of cad, nn and plot.
ARG EXTRAS="cad"

# DOLFINx compiles forms while it runs, so the compiler stays in the image. Gmsh links against
# graphics libraries even when it draws nothing.
RUN apt-get update \
    && apt-get install -y --no-install-recommends \
        ca-certificates gcc libc6-dev python3-dev python3-venv \
        $(case "$EXTRAS" in *cad*) \
            echo libglu1-mesa libgl1 libgomp1 libxcursor1 libxft2 libxinerama1 ;; esac) \
        $(case "$EXTRAS" in *plot*) echo libegl1 libgl1-mesa-dri ;; esac) \
    && rm -rf /var/lib/apt/lists/*

COPY pyproject.toml constraints.txt README.md LICENSE /usr/src/qols/
COPY qols_fenicsx /usr/src/qols/qols_fenicsx
RUN python3 -m venv /opt/qols \
    && /opt/qols/bin/pip install --no-cache-dir --constraint /usr/src/qols/constraints.txt \
        "/usr/src/qols[binary${EXTRAS:+,$EXTRAS}]"

RUN useradd --create-home --uid 1000 qols \
    && chmod 755 /home/qols \
    && install -d -o qols -g qols /home/qols/results

# The caches are in /tmp so that they are writable under any --user.
ENV PATH=/opt/qols/bin:$PATH XDG_CACHE_HOME=/tmp/cache MPLCONFIGDIR=/tmp/cache/matplotlib
ENV OMP_NUM_THREADS=1
USER qols
WORKDIR /home/qols
CMD ["qols", "run", "mixed-corner"]
