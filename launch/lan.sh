#!/bin/sh
# Run the caches on the machines of a hosts file, over ssh. See docs/deployment.md.
set -eu
usage="usage: $0 HOSTS [SCENARIO.toml] [options of 'cachenet run']"

case ${1-} in
-h | --help)
    echo "$usage"
    exit 0
    ;;
"" | -*)
    echo "$usage" >&2
    exit 2
    ;;
esac

root=$(dirname "$(dirname "$(readlink -f "$0")")")
# Standard output is kept for the summary.
make --silent --no-print-directory -C "$root" venv >&2
exec "$root/.venv/bin/cachenet" run --hosts "$@"
