# shellcheck shell=bash
# Helpers for the scripts that need third-party software. Installing needs Debian, and root or sudo.
#
# A "peer" is a real third-party program that tests run against Tenantry. Each script in this folder
# installs its peer if it is missing, and then replaces itself with that program, so that the test
# can stop it by its process id. With --install as its argument, a script only installs.
set -euo pipefail

PEERS=$(realpath "$(dirname "${BASH_SOURCE[0]}")")
CACHE=${XDG_CACHE_HOME:-$HOME/.cache}/tenantry
VENV=$CACHE/venv
mkdir -p "$CACHE"

# exit_if_only_installing "$@"
exit_if_only_installing() {
  if [[ ${1:-} == --install ]]; then
    exit 0
  fi
}

# read_port_and_dir "$@": sets PORT and DIR from the first two arguments, and creates DIR.
read_port_and_dir() {
  if (($# < 2)); then
    echo "usage: ${0##*/} PORT DIR" >&2
    exit 2
  fi
  PORT=$1
  DIR=$(realpath -m "$2")
  mkdir -p "$DIR"
}

# write_config FILE [NAME=VALUE...]: copies config/FILE into DIR, and replaces each {{NAME}} with its
# value. {{PORT}} and {{DIR}} are always replaced.
write_config() {
  local text assignment
  text=$(<"$PEERS/config/$1")
  for assignment in "PORT=$PORT" "DIR=$DIR" "${@:2}"; do
    text=${text//"{{${assignment%%=*}}}"/"${assignment#*=}"}
  done
  printf '%s\n' "$text" >"$DIR/$1"
}

# need_apt PACKAGE...: installs the Debian packages that are missing.
need_apt() {
  local package missing=() as_root=()
  for package; do
    if [[ $(dpkg-query -Wf '${db:Status-Status}' "$package" 2>/dev/null) != installed ]]; then
      missing+=("$package")
    fi
  done
  ((${#missing[@]} > 0)) || return 0
  ((EUID == 0)) || as_root=(sudo)
  local apt=("${as_root[@]}" env DEBIAN_FRONTEND=noninteractive
    apt-get -qq -o DPkg::Lock::Timeout=600)
  "${apt[@]}" update >&2
  "${apt[@]}" install -y --no-install-recommends "${missing[@]}" >&2
}

# need_pip NAME==VERSION: installs the Python package into $VENV, unless it is there.
# Tests run in parallel, so this function and the next two take a lock.
need_pip() (
  exec 9>"$CACHE/pip.lock"
  flock 9
  [[ ! -e $VENV/.has-$1 ]] || return 0
  need_apt python3-venv
  [[ -x $VENV/bin/pip ]] || /usr/bin/python3 -m venv "$VENV"
  "$VENV/bin/pip" install --quiet --disable-pip-version-check "$1" >&2
  touch "$VENV/.has-$1"
)

# need_npm NAME@VERSION: installs the npm package into $CACHE/node, unless it is there.
need_npm() (
  exec 9>"$CACHE/npm.lock"
  flock 9
  local marker=$CACHE/node/.has-${1//\//-}
  [[ ! -e $marker ]] || return 0
  command -v npm >/dev/null || need_apt npm
  npm install --prefix "$CACHE/node" --silent --no-audit --no-fund "$1" >&2
  touch "$marker"
)

# need_conda NAME=VERSION: installs the conda-forge package into $CACHE/conda/NAME, unless it is
# there.
need_conda() (
  exec 9>"$CACHE/conda.lock"
  flock 9
  local prefix=$CACHE/conda/${1%%=*}
  [[ ! -e $prefix/.has-$1 ]] || return 0
  if ! command -v micromamba >/dev/null; then
    echo "$1 comes from conda-forge: put micromamba on PATH" >&2
    return 1
  fi
  rm -rf "$prefix"
  micromamba create --quiet --yes --prefix "$prefix" \
    --override-channels --channel conda-forge "$1" >&2
  touch "$prefix/.has-$1"
)
