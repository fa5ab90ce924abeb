# From the top of the repository:
#   docker build -f docker/Dockerfile -t qols .
#   mkdir -p results
#   docker run --rm --user "$(id -u):$(id -g)" -v "$PWD/results:/home/qols/results" qols
FROM mambaorg/micromamba:2.9.0

# The extras, separated by commas: any of cad, nn and plot.
ARG EXTRAS="cad"

# The environment has its own C compiler, with which DOLFINx compiles forms while it runs.
USER root
COPY environment.yml pyproject.toml README.md LICENSE /usr/src/qols/
RUN sed -E "s/^#($(echo "${EXTRAS:-none}" | tr , '|'))  -/  -/" /usr/src/qols/environment.yml \
        >/tmp/environment.yml \
    && micromamba install --yes --name base --file /tmp/environment.yml \
    && micromamba clean --yes --all --force-pkgs-dirs

COPY qols_fenicsx /usr/src/qols/qols_fenicsx
RUN /opt/conda/bin/pip install --no-cache-dir --no-deps /usr/src/qols \
    && install -d -m 755 -o 1000 -g 1000 /home/qols /home/qols/results

# The caches are in /tmp so that they are writable under any --user.
ENV PATH=/opt/conda/bin:$PATH XDG_CACHE_HOME=/tmp/cache MPLCONFIGDIR=/tmp/cache/matplotlib
ENV OMP_NUM_THREADS=1 HOME=/home/qols
# conda's EGL overlooks the drivers of conda's own Mesa.
ENV __EGL_VENDOR_LIBRARY_DIRS=/opt/conda/share/glvnd/egl_vendor.d
USER 1000:1000
WORKDIR /home/qols
CMD ["qols", "run", "mixed-corner"]
