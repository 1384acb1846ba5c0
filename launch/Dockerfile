# One image for the coordinator and the caches. The base needs Python 3.11 or later, with pip.
ARG BASE_IMAGE=python:3.12-slim
FROM ${BASE_IMAGE}
ENV PYTHONPATH=/cachenet/lib PYTHONUNBUFFERED=1 MPLCONFIGDIR=/tmp/matplotlib
ENTRYPOINT ["python3", "-P", "-m", "cachenet"]

# An installed cachenet has no checkout around it, and sets these two.
ARG PROJECT=pyproject.toml
ARG PACKAGE=cachenet

# The libraries come first, so that a change to the code does not fetch them again.
COPY ${PROJECT} /tmp/pyproject.toml
RUN cd /tmp \
    && python3 -c "import tomllib; \
print(*tomllib.load(open('pyproject.toml', 'rb'))['project']['dependencies'], sep='\n')" \
        > requirements.txt \
    && python3 -m pip install --quiet --no-cache-dir --no-compile --only-binary :all: \
        --disable-pip-version-check --root-user-action ignore \
        --target /cachenet/lib --requirement requirements.txt \
    && find /cachenet/lib/pandas /cachenet/lib/scipy -name tests -prune -exec rm -r {} +

COPY ${PACKAGE} /cachenet/lib/cachenet
# A short run proves the image, and leaves the byte code of only those modules that a run uses.
RUN chmod -R a+rX /cachenet/lib/cachenet \
    && python3 -c "import pandas" \
    && mkdir /tmp/trial && cd /tmp/trial \
    && { python3 -m cachenet run --windows 1 --max-rounds 1 --set encryption=curve > log 2>&1 \
        || { cat log; exit 1; }; } \
    && rm -r /tmp/trial
